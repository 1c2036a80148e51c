import { expect, test } from 'vitest';
import { HashRing } from './hash-ring.ts';

const KEYS = Array.from({ length: 1_000_000 }, (_, index) => `default/user:${index}`);

const l1s = (count) => Array.from({ length: count }, (_, index) => ({ id: `l1-${index + 1}`, weight: 1 }));

function ownersOn(nodes, keys = KEYS) {
  const ring = new HashRing(nodes);
  return keys.map((key) => ring.ownerOf(key).id);
}

/** How many keys each node owns, as a multiple of its fair share. */
function loadsOf(nodes, owners) {
  const total = nodes.reduce((sum, { weight }) => sum + weight, 0);
  return nodes.map(
    ({ id, weight }) => owners.filter((owner) => owner === id).length / ((owners.length * weight) / total),
  );
}

const amongEight = ownersOn(l1s(8));

test('of 8 L1s, none owns more than 1.15 times its share of a million keys', () => {
  expect(Math.max(...loadsOf(l1s(8), amongEight))).toBeLessThanOrEqual(1.15);
});

test('a ninth L1 takes keys only for itself, and at most 1.15 ninths of them', () => {
  const takers = ownersOn(l1s(9)).filter((owner, index) => owner !== amongEight[index]);
  expect(new Set(takers)).toEqual(new Set(['l1-9']));
  expect(takers.length).toBeLessThanOrEqual((1.15 * KEYS.length) / 9);
  expect(takers.length).toBeGreaterThan((0.85 * KEYS.length) / 9);
});

test('shares follow the weights', () => {
  const nodes = [0.5, 1, 2, 4].map((weight, index) => ({ id: `l1-${index + 1}`, weight }));
  for (const load of loadsOf(nodes, ownersOn(nodes, KEYS.slice(0, 100_000))))
    expect(Math.abs(load - 1)).toBeLessThan(0.15);
});

test('the order of the nodes does not matter', () => {
  expect(ownersOn(l1s(8).reverse(), KEYS.slice(0, 10_000))).toEqual(amongEight.slice(0, 10_000));
});

test('the smallest weight still has a point, and an empty ring has no owner', () => {
  expect(ownersOn([{ id: 'l1-1', weight: 1e-9 }], ['default/x'])).toEqual(['l1-1']);
  expect(new HashRing([]).ownerOf('default/x')).toBeUndefined();
});
