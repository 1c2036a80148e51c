import { expect, test } from 'vitest';
import { failure } from '../errors.ts';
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
  const watches = new Watches({ host }, { miss }, uplink, () => {});
  for (const key of ['c/a', 'c/b']) watches.add(key, () => {});

  for (now = 50; now <= 400; now += 50) watches.tick(now);
  expect(asked.slice(2)).toEqual([
    ['c/a', 150],
    ['c/b', 300],
  ]);
});
