/** A clock read costs about as much as a near-cache hit, so the loop must not make one for each. */
const READS_PER_CLOCK_CHECK = 32;

/**
 * Writes the load's keys and brings them into the cache under test. Returns a function that reads them in turn
 * for a given time, checks every value, and resolves with the reads a second.
 */
export async function prepareReads({ get, set, hits }, { prefix, keyCount, valueBytes, inFlight }) {
  const keys = Array.from({ length: keyCount }, (_, index) => `${prefix}:${index}`);
  const values = keys.map((key) => key.padEnd(valueBytes, '.'));
  await Promise.all(keys.map((key, index) => set(key, values[index])));
  await Promise.all(keys.map((key) => get(key)));

  return async (durationMs) => {
    let reads = 0;
    let running = true;
    const startedAt = performance.now();

    async function caller() {
      while (running) {
        const index = reads++ % keyCount;
        const value = await get(keys[index]);
        if (value !== values[index]) throw new Error(`read ${JSON.stringify(value)} for ${keys[index]}`);
        if (index % READS_PER_CLOCK_CHECK === 0 && performance.now() - startedAt >= durationMs) running = false;
      }
    }
    await Promise.all(Array.from({ length: inFlight }, caller));
    const perSecond = (reads * 1000) / (performance.now() - startedAt);

    for (const key of keys) if (!(await hits(key))) throw new Error(`${key} is not a hit in the cache under test`);
    return perSecond;
  };
}
