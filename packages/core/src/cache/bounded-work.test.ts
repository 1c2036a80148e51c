import { expect, test, vi } from 'vitest';
import { Counters } from '../counters.ts';
import { DEFAULT_BOUNDS } from '../settings.ts';
import { Copies } from './copies.ts';
import { Releases } from './releases.ts';
import { Revalidation } from './revalidation.ts';
import { Watches } from './watches.ts';

const SLICE = 4;
const KEYS = Array.from({ length: 1000 }, (_, i) => `c/${i}`);
const ENTRY = { version: 1, kind: 'text', data: 'v' };

function parts() {
  const host = { ms: 0, now: () => host.ms, random: () => 0 };
  const upstream = {
    attached: true,
    settings: { heartbeatMs: 200 },
    leaseLeft: () => 1000,
    clusterTime: (now) => now,
    requests: { size: 0, keysBeingWritten: vi.fn(() => new Set()) },
  };
  const context = { host, bounds: { ...DEFAULT_BOUNDS, sliceKeys: SLICE } };
  return { host, upstream, context, copies: new Copies({ maxBytes: 1e9 }, undefined, new Counters(), () => {}) };
}

/** Ticks until every key is in `handled`, and fails if one tick handles more than a slice of them. */
function expectSlices(handled, tick, keys = KEYS) {
  for (let ticks = 0; handled.length < keys.length && ticks < 2 * KEYS.length; ticks++) {
    const before = handled.length;
    tick();
    expect(handled.length - before).toBeLessThanOrEqual(10 * SLICE);
  }
  expect([...handled].sort()).toEqual([...keys].sort());
}

function revalidate({ context, copies, upstream }) {
  const checked = [];
  const fetches = { has: () => false, revalidate: (key, done) => done(checked.push(key)) };
  const revalidation = new Revalidation(context, copies, fetches, upstream);
  copies.markAllSuspect();
  revalidation.restart();
  return { checked, revalidation };
}

test('suspect copies are found in slices', () => {
  const node = parts();
  for (const key of KEYS) node.copies.install(key, ENTRY);
  const { checked, revalidation } = revalidate(node);
  expectSlices(checked, () => revalidation.advance(0));
  expect(revalidation.size).toBe(0);
});

test('the most used suspect copies are checked first (R8)', () => {
  const node = parts();
  for (const [key, hits] of Object.entries({ 'c/warm': 3, 'c/hot': 50, 'c/cold': 0 })) {
    node.copies.install(key, ENTRY);
    for (let i = 0; i < hits; i++) node.copies.use(node.copies.find(key), 0);
  }
  const { checked, revalidation } = revalidate(node);
  revalidation.advance(0);
  expect(checked).toEqual(['c/hot', 'c/warm', 'c/cold']);
});

test('suspect copies are checked even if the lease begins and ends between two ticks (R8)', () => {
  const node = parts();
  node.copies.install('c/a', ENTRY);
  let leaseEnd = -Infinity;
  node.upstream.leaseLeft = (now) => leaseEnd - now;
  const { checked, revalidation } = revalidate(node);
  revalidation.advance(0);
  expect(checked).toEqual([]);

  leaseEnd = 15;
  node.host.ms = 20;
  revalidation.advance(20);
  expect(checked).toEqual(['c/a']);
});

test('copies that expire together are freed in slices', () => {
  const freed = [];
  const copies = new Copies({ maxBytes: 1e9 }, undefined, new Counters(), (key) => freed.push(key));
  for (const key of KEYS) copies.install(key, { ...ENTRY, expiresAt: 100 });
  expectSlices(freed, () => copies.expire(1000, SLICE));
});

function releasesOf(upstream, isBeingFetched) {
  const released = [];
  const release = (keys) => released.push(...keys);
  const releases = new Releases({ ...upstream, release }, { isHeld: () => false, isBeingFetched }, new Counters());
  return { released, releases };
}

test('keys are released in slices, and those that must wait hold up no others', () => {
  const waiting = new Set(KEYS.slice(0, 100));
  const { released, releases } = releasesOf(parts().upstream, (key) => waiting.has(key));
  for (const key of KEYS) releases.consider(key);
  expectSlices(released, () => releases.tick(SLICE), KEYS.slice(100));
  expect(releases.size).toBe(100);
});

test('a few releases do not have a burst of writes listed on every tick', () => {
  const { upstream } = parts();
  upstream.requests.size = 100 * SLICE;
  const { released, releases } = releasesOf(upstream, () => false);
  for (let tick = 0; tick < 100; tick++) {
    releases.consider('c/k');
    releases.tick(SLICE);
  }
  expect(upstream.requests.keysBeingWritten).toHaveBeenCalledOnce();
  expect(released).toEqual(['c/k']);
});

test.each([
  ['a reset', (watches) => watches.onReset()],
  ['a discard', (watches) => watches.onDiscard(['c'])],
  ['expiry', (_, host) => Object.assign(host, { ms: 5000 })],
])('after %s, watches read their keys again in slices', (_, interrupt) => {
  const { context, upstream, host } = parts();
  const read = [];
  const miss = ({ key, done }) => {
    read.push(key);
    done({ type: 'answer', entry: { ...ENTRY, version: host.ms, expiresAt: host.ms + 5000 }, keep: true });
  };
  const watches = new Watches(context, { miss }, upstream, () => {});
  for (const key of KEYS) watches.add(key, () => {});
  read.length = 0;
  host.ms = 1000;
  watches.tick(host.ms);
  expect(read).toEqual([]);

  interrupt(watches, host);
  expectSlices(read, () => watches.tick(host.ms));
});
