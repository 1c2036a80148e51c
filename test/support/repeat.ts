import { setTimeout as delay } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import { until } from './wait.ts';

/** Leaves the processor to the nodes, even if a step is answered from a near cache. */
const PACE_MS = 5;

/** Runs `step` again and again beside the test. Its first error is thrown by `advance` or `stop`. */
export function repeat(step: (round: number) => Promise<unknown>) {
  let rounds = 0;
  let going = true;
  const ended = (async () => {
    for (; going; rounds++) {
      await step(rounds);
      await delay(PACE_MS);
    }
  })();
  ended.catch(() => {
    going = false;
  });
  onTestFinished(() => {
    going = false;
  });
  return {
    /** Waits until a step that began after this call has ended. */
    async advance(): Promise<void> {
      const goal = rounds + 2;
      await until('a step has run', () => rounds >= goal || !going);
      if (!going) await ended;
    },
    stop(): Promise<void> {
      going = false;
      return ended;
    },
  };
}
