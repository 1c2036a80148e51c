import { expect, test } from 'vitest';
import { scatteredFaultOf } from './scattered-fault.ts';

const value = (version, data = 'v', expiresAt = undefined) => ({ kind: 'text', data, version, expiresAt });
const tombstone = (version) => ({ kind: 'missing', data: '', version });
const primary = (entry) => ({ state: 'primary', entry });
const backup = (entry) => ({ state: 'backup', entry });

test.each([
  [undefined, []],
  [undefined, [primary(value(2)), backup(value(2))]],
  [undefined, [primary(tombstone(3)), backup(tombstone(3))]],
  [undefined, [primary(tombstone(3))]],
  [undefined, [backup(value(2, 'v', 999))]],
  ['no backup', [primary(value(2))]],
  ['no backup', [primary(value(2)), backup(tombstone(1))]],
  ['no primary', [backup(value(2))]],
  ['two primaries', [primary(value(2)), primary(value(2))]],
  ['backup differs', [primary(value(2)), backup(value(1))]],
  ['backup differs', [primary(value(2)), backup(value(2, 'other'))]],
  ['extra copy', [primary(value(2)), backup(value(2)), backup(value(2))]],
  ['deleted key left', [primary(tombstone(3)), backup(tombstone(3)), backup(value(2))]],
])('%s: %j', (fault, copies) => {
  expect(scatteredFaultOf(copies, 1000)).toBe(fault);
});
