const KEY = 'counter';

interface Counting {
  get(key: string): Promise<unknown>;
  set(key: string, value: number): Promise<unknown>;
  /** Resolves with the new number, or with `undefined` if the attempt lost a race and changed nothing. */
  increment(key: string): Promise<number | undefined>;
}

/** Prepares a load in which every caller increments the same key. Its methods are those of `prepareLoad`. */
export function prepareCounter({ get, set, increment }: Counting, { inFlight }: { inFlight: number }) {
  let total = 0;
  let returned: number[] = [];

  async function run(durationMs: number) {
    const latencies: number[] = [];
    const startedAt = performance.now();
    const caller = async () => {
      let calledAt = startedAt;
      do {
        const number = await increment(KEY);
        if (number === undefined) continue;
        const now = performance.now();
        returned.push(number);
        latencies.push((now - calledAt) * 1000);
        calledAt = now;
      } while (performance.now() < startedAt + durationMs);
    };
    await Promise.all(Array.from({ length: inFlight }, caller));
    return { operations: latencies.length, elapsedMs: performance.now() - startedAt, latencies };
  }

  /** Shows that each increment was applied once: the callers got every number up to the stored one, and none twice. */
  async function verify() {
    for (const number of Float64Array.from(returned).sort()) {
      if (number !== ++total) throw new Error(`an increment returned ${number} where ${total} was due`);
    }
    returned = [];
    const stored = await get(KEY);
    if (stored !== total) throw new Error(`read ${JSON.stringify(stored)} after ${total} increments`);
  }

  return { run, verify, fill: () => set(KEY, 0), warm: verify };
}
