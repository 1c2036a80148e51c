import { expect, test } from 'vitest';
import { EventLoopGate } from './event-loop-gate.ts';

const nextTurn = () => new Promise(setImmediate);

test('lone calls never wait, however far apart', async () => {
  const gate = new EventLoopGate(() => 0);
  for (const now of [0, 5, 5000]) {
    expect([gate.mustWait(now), gate.mustWait(now + 0.9)]).toEqual([false, false]);
    await nextTurn();
  }
});

test.each([
  { loops: 1, workMs: 0.01 },
  { loops: 1, workMs: 0.6 },
  { loops: 500, workMs: 0.25 },
])('R13: $loops loops with $workMs ms of work a call let the event loop turn', async ({ loops, workMs }) => {
  let clock = 0;
  const gate = new EventLoopGate(() => clock);
  const calls = Array(loops).fill(0);
  const run = async (_, loop) => {
    while (clock < 400) {
      await (gate.mustWait(clock) ? gate.wait() : undefined);
      clock += workMs;
      calls[loop]++;
    }
  };
  const running = Promise.all(calls.map(run));

  await nextTurn();
  const turns = [];
  while (clock < 400) {
    const before = clock;
    await nextTurn();
    turns.push(clock - before);
  }
  await running;
  expect(turns.length).toBeGreaterThan(50);
  expect(Math.max(...turns)).toBeLessThan(3);
  expect(Math.min(...calls)).toBeGreaterThan(1);
});
