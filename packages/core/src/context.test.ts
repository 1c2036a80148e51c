import { expect, test } from 'vitest';
import { Context } from './context.ts';
import { TICK_MS, tickMsFor } from './host.ts';
import { DEFAULT_SETTINGS } from './settings.ts';

function clockOf(timings) {
  let now = 0;
  const settings = { ...DEFAULT_SETTINGS, ...timings };
  const context = new Context({ id: 'n', role: 'l2' }, { now: () => now }, { id: 'n', settings });
  const tickAfter = (ms) => {
    now += ms;
    context.tick();
  };
  return { context, tickAfter };
}

/** Each heartbeat with the shortest `suspectAfter` that the cluster file accepts, and with a long one. */
const TIMINGS = [20, 21, 30, 39, 40, 200, 5000].flatMap((heartbeatMs) =>
  [2 * heartbeatMs + TICK_MS, 50 * heartbeatMs].map((suspectAfterMs) => ({ heartbeatMs, suspectAfterMs })),
);

test.each(TIMINGS)('timers keep time with heartbeat $heartbeatMs and suspectAfter $suspectAfterMs', (timings) => {
  for (const tickMs of [TICK_MS, 2 * tickMsFor(timings.heartbeatMs)]) {
    const { context, tickAfter } = clockOf(timings);
    for (let i = 0; i < 100; i++) tickAfter(tickMs);
    expect(context.awakeMs).toBe(100 * tickMs);
  }
});

test.each(TIMINGS)('a pause is no silence with heartbeat $heartbeatMs and suspectAfter $suspectAfterMs', (timings) => {
  const node = clockOf(timings);
  const client = clockOf({});
  client.context.adoptTimings(timings);
  for (const { context, tickAfter } of [node, client]) {
    tickAfter(3_600_000);
    expect(timings.heartbeatMs + TICK_MS + context.awakeMs).toBeLessThanOrEqual(timings.suspectAfterMs);
  }
});
