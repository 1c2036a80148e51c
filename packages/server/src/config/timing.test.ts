import { DEFAULT_SETTINGS } from '@tiercache/core';
import { expect, test } from 'vitest';
import { timingWarningOf } from './timing.ts';

const warningOf = (leaseMs: number, heartbeatMs: number, standby: boolean) =>
  timingWarningOf({ ...DEFAULT_SETTINGS, leaseMs, heartbeatMs }, standby);

test.each([false, true])('the default timings give no warning, with standby: %s', (standby) => {
  expect(timingWarningOf(DEFAULT_SETTINGS, standby)).toBeUndefined();
});

test.each([
  { heartbeatMs: 200, standby: true, enoughMs: 1100 },
  { heartbeatMs: 20, standby: false, enoughMs: 160 },
  { heartbeatMs: 20, standby: true, enoughMs: 200 },
])('a lease below $enoughMs ms gives a warning that names that lease', ({ heartbeatMs, standby, enoughMs }) => {
  expect(warningOf(enoughMs - 1, heartbeatMs, standby)).toContain(`raise lease to ${enoughMs}ms`);
  expect(warningOf(enoughMs, heartbeatMs, standby)).toBeUndefined();
});

test('five default heartbeats are enough without a standby', () => {
  expect(warningOf(1000, 200, false)).toBeUndefined();
});
