const OPERATIONS_PER_CLOCK_CHECK = 32;
const DRAWS = 2 ** 20;

export const bodyOf = (id, revision) => `${id}:${revision}`.padEnd(100, '.');

/** Draws key ranks from a Zipf distribution ahead of time, since a draw costs about as much as a near-cache hit. */
export function drawZipf(count, exponent) {
  const cumulative = new Float64Array(count);
  for (let rank = 0; rank < count; rank++) cumulative[rank] = (cumulative[rank - 1] ?? 0) + (rank + 1) ** -exponent;
  return Uint32Array.from({ length: DRAWS }, () => {
    const target = Math.random() * cumulative[count - 1];
    let [low, high] = [0, count - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (cumulative[middle] < target) low = middle + 1;
      else high = middle;
    }
    return low;
  });
}

/**
 * Reads every row of a table whose ids count from 0, each at revision 0. Returns a function that reads and writes them
 * for a given time, checks every row read, and resolves with the operations done and their rate.
 */
export async function prepareMix({ get, set }, { keyCount, exponent, writeShare, inFlight }) {
  const keys = Array.from({ length: keyCount }, (_, id) => String(id));
  const draws = drawZipf(keyCount, exponent);
  // Revisions are numbered as their writes begin. Writes that overlap may apply in either order, so a revision is out
  // of date only once a write that began after its acknowledgement has been acknowledged too.
  let latest = 0;
  const latestAtAcknowledgement = [0];
  const highestAcknowledged = new Uint32Array(keyCount);

  async function write(id) {
    const revision = ++latest;
    latestAtAcknowledgement[revision] = Infinity;
    await set(keys[id], { id, revision, body: bodyOf(id, revision) });
    latestAtAcknowledgement[revision] = latest;
    highestAcknowledged[id] = Math.max(highestAcknowledged[id], revision);
  }

  async function read(id) {
    const minRevision = highestAcknowledged[id];
    const row = await get(keys[id]);
    if (
      row?.id !== id ||
      row.body !== bodyOf(id, row.revision) ||
      !(latestAtAcknowledgement[row.revision] >= minRevision)
    ) {
      throw new Error(`read ${JSON.stringify(row)} for row ${id}, after its revision ${minRevision} was acknowledged`);
    }
  }

  const callers = (caller) => Promise.all(Array.from({ length: inFlight }, caller));
  let warmed = 0;
  await callers(async () => {
    while (warmed < keyCount) await read(warmed++);
  });

  let drawn = 0;
  return async (durationMs) => {
    const [first, startedAt] = [drawn, performance.now()];
    let running = true;
    await callers(async () => {
      while (running) {
        const turn = drawn++;
        await (Math.random() < writeShare ? write : read)(draws[turn % DRAWS]);
        if (turn % OPERATIONS_PER_CLOCK_CHECK === 0 && performance.now() - startedAt >= durationMs) running = false;
      }
    });
    const operations = drawn - first;
    return { operations, perSecond: (operations * 1000) / (performance.now() - startedAt) };
  };
}
