import { expect, test } from 'vitest';
import { failure } from '../errors.ts';
import { DEFAULT_BOUNDS } from '../settings.ts';
import { Watches } from './watches.ts';

test('watches that a busy parent refuses together do not retry together', () => {
  let now = 0;
  const draws = [0.1, 0.9];
  const host = { now: () => now, random: () => draws.shift() ?? 0 };
  const asked = [];
  const miss = ({ key, done }) => {
    asked.push([key, now]);
    if (now === 0) done(failure('OVERLOADED', 'too many reads'));
  };
  const uplink = { attached: true, settings: { heartbeatMs: 200 }, clusterTime: () => now };
  const watches = new Watches({ host, bounds: DEFAULT_BOUNDS }, { miss }, uplink, () => {});
  for (const key of ['c/a', 'c/b']) watches.add(key, () => {});

  for (now = 50; now <= 400; now += 50) watches.tick(now);
  expect(asked.slice(2)).toEqual([
    ['c/a', 150],
    ['c/b', 300],
  ]);
});

function watchThatMeets(code) {
  const miss = ({ done }) => done(failure(code, 'refused'));
  const context = { host: { now: () => 0, random: () => 0 }, bounds: DEFAULT_BOUNDS };
  const watches = new Watches(context, { miss }, { settings: { heartbeatMs: 200 } }, () => {});
  const events = [];
  watches.add('c/k', (event) => events.push(event.code));
  return { events, open: watches.size };
}

test.each(['FORBIDDEN', 'UNAUTHENTICATED', 'INVALID', 'TOO_LARGE', 'UNKNOWN_CACHE'])('%s ends a watch', (code) => {
  expect(watchThatMeets(code)).toEqual({ events: [code], open: 0 });
});

test.each(['UNAVAILABLE', 'OVERLOADED', 'STORE_FAILED', 'ABORTED'])('a watch outlasts %s', (code) => {
  expect(watchThatMeets(code)).toEqual({ events: [], open: 1 });
});
