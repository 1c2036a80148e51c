import type { Cache } from '@tiercache/client';
import { assert, type ReadResult, TiercacheError } from '@tiercache/core';
import { EXIT, exitStatusOf, messageOf } from '../exit.ts';
import { forEachConcurrently } from './concurrency.ts';
import { ReadChecker, valueFor } from './read-checker.ts';
import { ReplayStats } from './stats.ts';

const KEYS_PER_WRITE = 500;
const WRITES_IN_FLIGHT = 4;
/**
 * The replay stops once reads have only failed for this many timeouts. If the cluster is down, each remaining read
 * would otherwise wait for its own timeout.
 */
const TIMEOUTS_BEFORE_GIVING_UP = 3;

/** Reads a key through one client. */
export type KeyReader = (key: string) => Promise<ReadResult>;

/** Reads the keys of a trace, checks the results and collects statistics. */
export class Player {
  readonly stats = new ReplayStats();
  written = 0;
  readonly #checker = new ReadChecker();
  readonly #concurrency: number;
  readonly #timeout: number;

  constructor({ concurrency, timeout }: { concurrency: number; timeout: number }) {
    this.#concurrency = concurrency;
    this.#timeout = timeout;
  }

  async write(cache: Pick<Cache, 'setMany'>, keys: readonly string[]): Promise<void> {
    async function* slices() {
      for (let start = 0; start < keys.length; start += KEYS_PER_WRITE)
        yield [keys.slice(start, start + KEYS_PER_WRITE)];
    }
    await forEachConcurrently(slices(), WRITES_IN_FLIGHT, async (slice) => {
      const entries = slice.map((key): [string, string] => [key, valueFor(key)]);
      const { version } = await cache.setMany(entries, { timeout: this.#timeout });
      for (const key of slice) this.#checker.recordWrite(key, version);
      this.written += slice.length;
    });
  }

  /** Distributes the reads over `readers` round-robin. Resolves to false if it gave up before the end of the trace. */
  async read(readers: readonly KeyReader[], trace: AsyncIterable<readonly string[]>): Promise<boolean> {
    const { stats } = this;
    const gaveUp = new TiercacheError('UNAVAILABLE', 'the cluster no longer answers');
    let readsStarted = 0;
    let failingSince: number | undefined;

    const readOne = async (key: string) => {
      const client = readsStarted++ % readers.length;
      const read = readers[client];
      assert(read, 'a replay has a client');
      const minVersion = this.#checker.minVersion(client, key);
      const started = performance.now();
      try {
        const { entry, source } = await read(key);
        stats.latency.add(performance.now() - started);
        failingSince = undefined;
        stats.answered[source]++;
        if (entry.kind === 'missing') stats.missing++;
        const wrong = this.#checker.check(client, key, minVersion, entry);
        if (wrong) stats.addProblem('wrong', key, wrong);
      } catch (error) {
        if (exitStatusOf(error) === EXIT.usage) throw error;
        stats.addProblem('failed', key, messageOf(error));
        failingSince ??= started;
        if (performance.now() - failingSince >= TIMEOUTS_BEFORE_GIVING_UP * this.#timeout) throw gaveUp;
      } finally {
        stats.requests++;
      }
    };

    try {
      await forEachConcurrently(trace, this.#concurrency, readOne);
      return true;
    } catch (error) {
      if (error === gaveUp) return false;
      throw error;
    }
  }
}
