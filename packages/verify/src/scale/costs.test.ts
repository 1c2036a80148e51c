import { beforeAll, describe, expect, test } from 'vitest';
import { HOLDERS, measureCosts, nameOfWrite } from './costs.ts';

// In both, each of 16 holders has an L2 of its own, and they are spread over all the L1s.
const SMALL = { l1: 4, l2: 17, client: 18 };
const LARGE = { l1: 4, l2: 60, client: 300 };

describe.each(['tree', 'ring'])('%s', (routing) => {
  let small;
  let large;
  beforeAll(() => {
    [small, large] = [SMALL, LARGE].map((shape) => measureCosts(shape, routing));
  });

  test.each([
    ['Write', false, 1],
    ['CritWrite', true, 3],
  ])("a %s's cost follows its holders, and not the cluster's size", (_, critical, perLink) => {
    const costsIn = (costs) => HOLDERS.map((holders) => costs.get(nameOfWrite(critical, holders)));
    // A holder adds its own link and its L2's. The L1s that hold the key add theirs, and a ring has only one such.
    const linksTo = (holders) => 2 * holders + Math.min(holders, routing === 'ring' ? 1 : SMALL.l1);
    expect(costsIn(small)).toEqual(HOLDERS.map((holders) => 6 + perLink * linksTo(holders)));
    expect(costsIn(large)).toEqual(costsIn(small));
  });

  test('a scattered write makes one call between L1s, and an idle cluster sends only heartbeats', () => {
    for (const costs of [small, large]) {
      expect(costs.get('Calls between L1s in a scattered write')).toBe(1);
      expect(costs.get('Idle second: all else')).toBe(0);
    }
  });
});
