import { expect, test } from 'vitest';
import { Context } from '../context.ts';
import { PROTOCOL_VERSION } from '../messages.ts';
import { Failover } from './failover.ts';

const SETTINGS = { leaseMs: 100, heartbeatMs: 20, suspectAfterMs: 60, recovery: 'flush' };

/** A node whose parents are `home` and `other`. At each tick, `grants` gives the lease that each parent has to share. */
function node() {
  const host = { ms: 0, now: () => host.ms, random: () => 0, report() {} };
  const context = new Context({ id: 'client', role: 'client' }, host, { settings: SETTINGS });
  const open = new Set();
  const dialled = [];
  const dial = (address, handler) => {
    const link = { address, handler, send() {}, close: () => open.delete(link), backlog: 0 };
    dialled.push(address);
    open.add(link);
    return link;
  };
  const listener = { onSwitch: (_, previous) => previous?.sayGoodbye(), onDetach() {}, onMessage() {} };
  const failover = new Failover(context, dial, ['home', 'other'], { keeps: true }, listener);

  function run(ticks, grants) {
    for (let tick = 0; tick < ticks; tick++) {
      host.ms += SETTINGS.heartbeatMs;
      failover.tick(context.tick());
      for (const link of open) {
        const { address, handler, welcomed } = link;
        if (!welcomed) handler.onMessage({ type: 'welcome', protocol: PROTOCOL_VERSION, ...SETTINGS });
        link.welcomed = true;
        const durationMs = grants[address][tick % grants[address].length];
        const route = [{ id: address, role: 'l2' }];
        handler.onMessage({ type: 'grant', sentAt: host.ms, durationMs, version: 0, route, time: 0 });
      }
    }
    return failover.active?.address;
  }
  return { run, dialled };
}

test.each([[[20, 0]], [[20, 0, 0]]])('a node returns to a first parent that keeps granting %j ms (R12)', (home) => {
  const { run } = node();
  expect(run(10, { home: [0], other: [50] })).toBe('other');
  expect(run(30, { home, other: [50] })).toBe('home');
});

test('a node does not return to a first parent that keeps missing renewals (R12)', () => {
  const { run } = node();
  expect(run(10, { home: [0], other: [50] })).toBe('other');
  expect(run(100, { home: [50, 50, 50, 50, 0, 0, 0], other: [50] })).toBe('other');
});

test('a node dials no other parent while its own only waits for the next renewal (R12)', () => {
  const { run, dialled } = node();
  expect(run(30, { home: [20, 0, 0], other: [50] })).toBe('home');
  expect(dialled).toEqual(['home']);
  expect(run(10, { home: [0], other: [50] })).toBe('other');
});
