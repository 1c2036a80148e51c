import { expect, test } from 'vitest';
import { canonicalizeQueryKey, canonicalizeTableKey } from './keys.ts';

const canonicalize = (kinds, name) =>
  canonicalizeTableKey(
    kinds.split(' ').map((kind) => ({ name: 'id', type: { kind, name: kind } })),
    name,
  ).name;
const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';

test.each([
  ['int4', ['7', '007', '+7', ' 7\n']],
  ['int2', ['0', '-0']],
  ['int8', ['-9223372036854775808', '-09223372036854775808']],
  ['uuid', [UUID, UUID.toUpperCase(), `{${UUID}}`, UUID.replaceAll('-', '')]],
  ['text', [' A ']],
  ['bpchar', [' a', ' a  ']],
  ['bpchar', [' ', '   ']],
  ['bool', ['true', 't']],
  ['date', ['2028-02-29']],
  ['int8 text', ['[7,"8"]', '[ "007", 8 ]', '[7.0,"\\u0038"]']],
  ['int8 bool', ['["9007199254740993",false]', '[9007199254740993,"f"]']],
])('a key of %s has one canonical form: %j', (kinds, names) => {
  expect(names.map((name) => canonicalize(kinds, name))).toEqual(names.map(() => names[0]));
});

test.each([
  ['int4', ['x', '1.0', '1e3', '0x10', ' ', '2147483648']],
  ['uuid', [`{${UUID}`, UUID.slice(1), `-${UUID}`]],
  ['text', ['a\0']],
  ['date', ['2030-02-30', '2030-13-01', 'today']],
  ['int4 text', ['7', '[7]', '[7,"a",1]', '[7,null]', '[7,{}]', '[7,"a"', '[7,"\\ud800"]']],
])('a key of %s cannot be any of %j', (kinds, names) => {
  for (const name of names)
    expect(() => canonicalize(kinds, name)).toThrow(expect.objectContaining({ code: 'INVALID' }));
});

test('the parameters of a query lose no digits', () => {
  expect(canonicalizeQueryKey(3, '[ 9007199254740993, null, 1.5 ]')).toEqual({
    name: '["9007199254740993",null,1.5]',
    parts: ['9007199254740993', null, '1.5'],
  });
});
