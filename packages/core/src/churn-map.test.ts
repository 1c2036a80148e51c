import { expect, test } from 'vitest';
import { ChurnMap } from './churn-map.ts';

test('it agrees with a Map through many moves, and keeps few deleted keys', () => {
  const map = new ChurnMap();
  const model = new Map();
  for (let step = 0; step < 50_000; step++) {
    const key = step % 3 === 0 ? `hot ${step % 7}` : `cold ${step}`;
    map.set(key, step);
    model.set(key, step);
    if (model.size > 100) {
      const [oldest] = model.keys();
      model.delete(oldest);
      expect([map.delete(oldest), map.delete(oldest)]).toEqual([true, false]);
      expect(map.get(oldest)).toBeUndefined();
    }
  }
  expect(map.size).toBe(model.size);
  expect(new Map(map.entries())).toEqual(model);
  expect(map.map.size).toBeLessThan(3000);
});
