// How long each large job takes, and how long it makes a client of another cache wait.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'tiercache';
import { cpuMicroseconds } from '../cpu.js';
import { startRemote, TYPESCRIPT } from '../remote.js';
import { type Scope, withScope } from '../scope.js';
import { LEASE_MS } from '../servers/cluster.js';
import { checkEntries, JOBS, type Job } from './stalls-jobs.ts';
import { JOB_CACHE, OTHER_CACHE, startTree, type Tree } from './stalls-tree.ts';

const BYSTANDER = new URL('stalls-bystander.ts', import.meta.url);
const WAIT_LIMIT_MS = 250;
const CLEAN_UP_LIMIT_MS = 120_000;
const QUIET_WINDOWS = 3;
/** The share of a core that a database node with nothing to clean up may use, beyond what it used before the job. */
const QUIET_MARGIN = 0.05;

interface Plan {
  readonly entries: number;
  readonly roundMs: number;
  wants(measure: string): boolean;
}

/** A row of the report, without its measure. */
interface Figure {
  readonly subject: string;
  readonly unit: string;
  readonly samples: readonly number[];
  readonly limit?: number;
  readonly baseline?: readonly number[];
  readonly maxRatio?: number;
}

interface Waits {
  readonly worstMs: number;
  readonly failures: number;
}

export async function stalls(_scope: Scope, plan: Plan) {
  const rows: (Figure & { measure: string })[] = [];
  for (const job of JOBS) {
    const size = Math.round(job.share * plan.entries);
    const measure = job.measure(size.toLocaleString('en-US'));
    if (!plan.wants(measure)) continue;
    console.error(measure);
    const figures: Figure[] = await withScope((scope: Scope) => measureJob(scope, job, size, plan));
    rows.push(...figures.map((figure) => ({ measure, ...figure })));
  }
  return rows;
}

async function measureJob(scope: Scope, job: Job, size: number, { roundMs }: Plan): Promise<Figure[]> {
  const tree = await startTree(scope);
  // A new database node holds back critical writes for one lease, which is no part of any job.
  await sleep(LEASE_MS);
  const client = await connect({ endpoints: [tree.callerAddress] });
  scope.defer(() => client.close());
  const context = { tree, client, cache: client.cache<string>(JOB_CACHE), size };
  const bystander = startRemote(scope, BYSTANDER, [], TYPESCRIPT);
  const waits = (): Promise<Waits> => bystander('report', undefined);
  await bystander('start', { address: tree.bystanderAddress, cacheName: OTHER_CACHE });
  const usualLoad = await databaseLoad(tree, 2 * roundMs);

  const figures: Figure[] = [];
  const add = (subject: string, ms: number, target?: Partial<Figure>) =>
    figures.push({ subject, unit: 'ms', samples: [ms], ...target });
  const emptyMs = job.maxRatioToEmpty === undefined ? undefined : await job.run(context);
  if (emptyMs !== undefined) add('the job, with no entries', emptyMs);

  await job.prepare(context);
  await waits();
  const tookMs = await job.run(context);
  const target =
    emptyMs === undefined ? { limit: job.limitMs } : { baseline: [emptyMs], maxRatio: job.maxRatioToEmpty };
  if (tookMs !== undefined) add('the job', tookMs, target);
  const outage = job.outage ? await waits() : undefined;
  if (outage) add("another client's wait for the node", outage.worstMs);
  add('the clean-up after it', await awaitCleanUp(tree, usualLoad, roundMs));
  const { worstMs, failures } = await waits();
  add(`another client's worst wait${outage ? ' after that' : ''}`, worstMs, { limit: WAIT_LIMIT_MS });
  const failed = failures + (outage?.failures ?? 0);
  figures.push({ subject: "another client's failures", unit: 'calls', samples: [failed], limit: 0 });
  await checkEntries(context, job.keepsEntries);
  return figures;
}

/** The share of a core that the database node uses during the next `windowMs`. */
async function databaseLoad(tree: Tree, windowMs: number): Promise<number> {
  const before = cpuMicroseconds([tree.databasePid()]);
  await sleep(windowMs);
  return (cpuMicroseconds([tree.databasePid()]) - before) / (1000 * windowMs);
}

/** Waits until the database node is about as idle as before the job, and returns how long it stayed busy. */
async function awaitCleanUp(tree: Tree, usualLoad: number, windowMs: number): Promise<number> {
  const startedAt = performance.now();
  let busyMs = 0;
  for (let quiet = 0; quiet < QUIET_WINDOWS && busyMs < CLEAN_UP_LIMIT_MS; quiet++) {
    if ((await databaseLoad(tree, windowMs)) > usualLoad + QUIET_MARGIN) {
      busyMs = performance.now() - startedAt;
      quiet = -1;
    }
  }
  return busyMs;
}
