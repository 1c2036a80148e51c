import { runInNewContext } from 'node:vm';
import { MAX_VALUE_BYTES, MISSING } from '@tiercache/core';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeValue, encodeValue } from './values.ts';

const roundTrip = (value) => decodeValue(encodeValue(value));
const refusal = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });

test('every string comes back, lone surrogates and byte-order marks too', () => {
  const unit = fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code));
  const examples = [[''], ['\ud800'], ['\ufeffa'], ['é'], ['😀'], ['{"a":1}']];
  fc.assert(
    fc.property(fc.string({ unit }), (text) => roundTrip(text) === text),
    { examples },
  );
  expect(encodeValue('é')).toEqual({ kind: 'text', data: '\xc3\xa9' });
});

test('JSON comes back equal', () => {
  const json = fc.json({ stringUnit: 'binary' }).map((text) => JSON.parse(text));
  fc.assert(fc.property(json, (value) => void expect(roundTrip(value)).toEqual(value)));
  const shared = { n: 1 };
  expect(roundTrip([shared, shared])).toEqual([{ n: 1 }, { n: 1 }]);
  expect(roundTrip(runInNewContext('({ a: [null] })'))).toEqual({ a: [null] });
  expect(decodeValue(MISSING)).toBeUndefined();
});

test('bytes come back as a Buffer that shares nothing with the caller', () => {
  const whole = new Uint8Array([1, 0, 128, 255, 5]);
  const value = encodeValue(whole.subarray(1, 4));
  whole.fill(7);
  decodeValue(value).fill(9);
  expect(decodeValue(value)).toStrictEqual(Buffer.from([0, 128, 255]));
  expect(roundTrip(whole.buffer)).toStrictEqual(Buffer.alloc(5, 7));
});

const cycle = { list: [] };
cycle.list.push(cycle);

test.each([
  ['the value is undefined', undefined],
  ['the value is NaN', Number.NaN],
  ['the value is a function', () => {}],
  ['the value is an instance of Map', new Map()],
  ['value.a is undefined', { a: undefined }],
  ['value[0] is undefined', new Array(1)],
  ['value.a[1] is a bigint', { a: [1, 2n] }],
  ['value["a b"] is Infinity', { 'a b': 1 / 0 }],
  ['value.at is an instance of Date', { at: new Date(0) }],
  ['value[0] is an instance of Buffer', [Buffer.alloc(1)]],
  ['value.list[0] is a circular reference', cycle],
])('refuses a value where %s', (text, value) => {
  expect(() => encodeValue(value)).toThrow(refusal('INVALID', text));
});

test('refuses nesting that would overflow the stack, and stored JSON that does not parse', () => {
  let deep = [];
  for (let i = 0; i < 100_000; i++) deep = [deep];
  expect(() => encodeValue(deep)).toThrow(refusal('INVALID', 'cannot be written as JSON'));
  expect(() => decodeValue({ kind: 'json', data: '{' })).toThrow(refusal('INVALID', 'does not parse'));
});

test('the size limit counts bytes, not characters', () => {
  const largest = 'é'.repeat(MAX_VALUE_BYTES / 2);
  expect(encodeValue(largest).data.length).toBe(MAX_VALUE_BYTES);
  expect(() => encodeValue(`${largest}.`)).toThrow(refusal('TOO_LARGE', '8 MiB'));
});
