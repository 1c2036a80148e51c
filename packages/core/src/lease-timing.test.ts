import { expect, test } from 'vitest';
import { ChildLinks } from './children/child-links.ts';
import { Context } from './context.ts';
import { crowdedHeartbeatMs } from './lease-timing.ts';
import { DEFAULT_BOUNDS, DEFAULT_SETTINGS } from './settings.ts';

test.each([
  [{}, 400],
  [{ suspectAfterMs: 800 }, 300],
  [{ suspectAfterMs: 420 }, 200],
  [{ leaseMs: 1000 }, 200],
  [{ leaseMs: 60_000, suspectAfterMs: 30_000 }, 400],
])('with the timings %j, a crowded node asks for a heartbeat every %i ms', (timings, heartbeatMs) => {
  expect(crowdedHeartbeatMs({ ...DEFAULT_SETTINGS, ...timings })).toBe(heartbeatMs);
});

test('only the clients that arrive at a crowded node are asked for fewer heartbeats', () => {
  const bounds = { ...DEFAULT_BOUNDS, crowdedChildren: 1 };
  const context = new Context({ id: 'db', role: 'database' }, { now: () => 0, report() {} }, { bounds });
  const links = new ChildLinks(context, {}, {});
  const asked = [];
  for (const role of ['client', 'client', 'l1']) {
    const handler = links.accept({ send: ({ heartbeatMs }) => asked.push(heartbeatMs) });
    handler.onMessage({ type: 'hello', protocol: 2, id: role, role, keeps: true });
  }
  expect(asked).toEqual([200, 400, 200]);
});
