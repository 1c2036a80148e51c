import { setTimeout as sleep } from 'node:timers/promises';
import type { Cache, Client, WriteManyOptions } from 'tiercache';
import { keyAt, valueAt } from '../entries.js';
import type { Tree } from './stalls-tree.ts';

const GROUP = 'measured';
const BATCH = 1000;
const FILLERS = 4;
const SAMPLED_KEYS = 100;
const PATIENCE = { timeout: '2m' } as const;
const BULK_REMOVAL_LIMIT_MS = 2000;

export interface JobContext {
  readonly tree: Tree;
  readonly client: Client;
  readonly cache: Cache<string>;
  readonly size: number;
}

export interface Job {
  readonly measure: (size: string) => string;
  /** The job's size, as a share of the plan's `entries`. */
  readonly share: number;
  /** The longest that the job may take. */
  readonly limitMs?: number;
  /** For a job that must not grow with the data: the most that it may take beside the same job in an empty cluster. */
  readonly maxRatioToEmpty?: number;
  /** Nobody is served during the job, so the limit on the other client's wait applies only from its end. */
  readonly outage?: boolean;
  /** Whether the entries are readable after the job. */
  readonly keepsEntries: boolean;
  /** Stores what the job works on, and resolves when the job is due. */
  prepare(context: JobContext): Promise<void>;
  /** Resolves with the milliseconds that the job took, or with `undefined` if no caller waits for it. */
  run(context: JobContext): Promise<number | undefined>;
}

const fillDependents = ({ cache, size }: JobContext) => fill(cache, size, () => ({ dependsOn: [GROUP] }));

/** The time between the end of `prepare` and the moment at which the entries expire. */
const EXPIRY_LEAD_MS = 500;

export const JOBS: readonly Job[] = [
  {
    measure: (size) => `Invalidate ${size} dependents`,
    share: 1,
    limitMs: BULK_REMOVAL_LIMIT_MS,
    keepsEntries: false,
    prepare: fillDependents,
    run: ({ client }) => timed(() => client.invalidate(GROUP, PATIENCE)),
  },
  {
    measure: (size) => `Plain set in a group with ${size} dependents`,
    share: 0.3,
    keepsEntries: false,
    prepare: fillDependents,
    run: ({ cache }) => timed(() => cache.set('source', 'changed', { group: GROUP, ...PATIENCE })),
  },
  {
    measure: (size) => `Clear ${size} entries`,
    share: 1,
    limitMs: BULK_REMOVAL_LIMIT_MS,
    keepsEntries: false,
    prepare: ({ cache, size }) => fill(cache, size),
    run: ({ cache }) => timed(() => cache.clear(PATIENCE)),
  },
  {
    measure: (size) => `Expiry of ${size} entries together`,
    share: 1,
    keepsEntries: false,
    prepare: fillToExpireTogether,
    run: () => sleep(4 * EXPIRY_LEAD_MS, undefined),
  },
  {
    measure: (size) => `Restart with ${size} dependents`,
    share: 1,
    maxRatioToEmpty: 2,
    outage: true,
    keepsEntries: true,
    prepare: fillDependents,
    run: ({ tree }) => tree.restartDatabase(),
  },
  {
    measure: (size) => `Burst of ${size} sets`,
    share: 0.1,
    keepsEntries: true,
    prepare: async () => {},
    run: ({ cache, size }) =>
      timed(() => Promise.all(Array.from({ length: size }, (_, at) => cache.set(keyAt(at), valueAt(at), PATIENCE)))),
  },
];

/** Shows that a job did what it claims to, by a sample of its keys. */
export async function checkEntries({ client, cache, size }: JobContext, present: boolean): Promise<void> {
  await client.sync(PATIENCE);
  for (let sample = 0; sample < SAMPLED_KEYS; sample++) {
    const index = Math.floor((sample * size) / SAMPLED_KEYS);
    const value = await cache.get(keyAt(index), PATIENCE);
    if (value !== (present ? valueAt(index) : undefined)) {
      throw new Error(`Read ${JSON.stringify(value)} for ${keyAt(index)} after the job`);
    }
  }
}

async function timed(call: () => Promise<unknown>): Promise<number> {
  const calledAt = performance.now();
  await call();
  return performance.now() - calledAt;
}

async function fill(cache: Cache<string>, size: number, options = (): WriteManyOptions => ({})): Promise<void> {
  let next = 0;
  const filler = async () => {
    while (next < size) {
      const from = next;
      next += BATCH;
      const indexes = Array.from({ length: Math.min(BATCH, size - from) }, (_, offset) => from + offset);
      const entries = indexes.map((index): [string, string] => [keyAt(index), valueAt(index)]);
      await cache.setMany(entries, { ...options(), ...PATIENCE });
    }
  };
  await Promise.all(Array.from({ length: FILLERS }, filler));
}

/** The moment of expiry has to be chosen before the fill, so a trial with a tenth of the entries predicts its end. */
async function fillToExpireTogether({ cache, size }: JobContext): Promise<void> {
  const trialMs = await timed(() => fill(cache, size / 10, () => ({ ttl: '1h' })));
  const dueAt = performance.now() + 20 * trialMs + 1000;
  const untilDue = () => {
    const remainingMs = Math.round(dueAt - performance.now());
    if (remainingMs < 0) throw new Error('Filling took over twice as long as its trial predicted. Run it again.');
    return remainingMs;
  };
  await fill(cache, size, () => ({ ttl: untilDue() + EXPIRY_LEAD_MS }));
  await sleep(untilDue());
}
