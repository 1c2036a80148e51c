import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IdTable } from './id-table.ts';

test('agrees with a list, whatever is added and deleted', () => {
  const steps = fc.array(fc.option(fc.nat(), { freq: 2 }), { maxLength: 300, size: 'max' });
  const agrees = fc.property(steps, (picks) => {
    const table = new IdTable();
    const model = [];
    for (const pick of picks) {
      if (pick === null || pick % 3 === 0 || model.length === 0) {
        model.push({ id: 0 });
        table.add(model.at(-1));
      } else {
        const [item] = model.splice(pick % model.length, 1);
        expect([table.delete(item), table.delete(item), table.get(item.id)]).toEqual([true, false, undefined]);
      }
    }
    expect(table.values().sort((a, b) => a.id - b.id)).toEqual(model);
    expect(model.every((item) => table.get(item.id) === item)).toBe(true);
  });
  fc.assert(agrees, { seed: 1, numRuns: 50 });
});
