/**
 * Starts `work` on each item in order, at most `concurrency` at a time. After an error it starts no more items, waits
 * for those in progress, and throws the first error.
 */
export async function forEachConcurrently<T>(
  batches: AsyncIterable<readonly T[]>,
  concurrency: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const source = batches[Symbol.asyncIterator]();
  let items: Iterator<T> = [][Symbol.iterator]();
  let refill: Promise<void> | undefined;
  let over = false;
  const errors: unknown[] = [];

  async function fetchBatch(): Promise<void> {
    const batch = await source.next();
    if (batch.done) over = true;
    else items = batch.value[Symbol.iterator]();
    refill = undefined;
  }

  async function worker(): Promise<void> {
    try {
      while (!over) {
        const item = items.next();
        if (item.done) refill ??= fetchBatch();
        await (item.done ? refill : work(item.value));
      }
    } catch (error) {
      over = true;
      errors.push(error);
    }
  }

  await Promise.all(Array.from({ length: concurrency }, worker));
  await source.return?.();
  if (errors.length > 0) throw errors[0];
}
