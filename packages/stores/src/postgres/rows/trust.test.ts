import { expect, test } from 'vitest';
import { MAX_UNSETTLED_KEYS, SPARE_KEYS, TrustedKeys } from './trust.ts';

function setUp() {
  const dropped = new Set();
  const trust = new TrustedKeys(
    (key) => key === 'kept',
    (key) => dropped.add(key),
  );
  const load = (key, sees = (_xid) => true) => {
    trust.conclude(trust.begin(key, 'load', true), { sees });
    return trust.has(key);
  };
  return { trust, dropped, load };
}

test('a transaction that changes too many keys counts against all, until it is settled', () => {
  const { trust, load } = setUp();
  const blind = () => false;
  for (let i = 0; i < MAX_UNSETTLED_KEYS; i++) trust.unsettle(5, `${i}`);
  expect([load('0', blind), load('other', blind)]).toEqual([false, true]);
  trust.unsettle(5, 'one more');
  expect([load('other', blind), load('other')]).toEqual([false, true]);
  trust.settle((xid) => xid === 5);
  expect([load('0', blind), load('other', blind)]).toEqual([true, true]);
});

test('keys without an entry are not tracked for ever, and lose their copies when they go', () => {
  const { trust, dropped, load } = setUp();
  load('kept');
  for (let i = 0; i < SPARE_KEYS; i++) load(`${i}`);
  expect([trust.has('kept'), trust.has('0'), dropped.has('0')]).toEqual([true, false, true]);
  expect(dropped.size).toBe(SPARE_KEYS - 1);
});
