/** The checks of a run on scattered caches: what callers may have seen, and what a quiescent cluster looks like. */
import { cacheOf, type Key, type ScatteredCopy } from '@tiercache/core';
import { append, endOf, isOkRead, isOkWrite, isWrite } from '../../checker/history.ts';
import type { HistoryOp } from '../../checker/index.ts';
import type { Journal, RecordedFailure } from '../caller.ts';
import { demandValidHistory } from '../run.ts';
import { demand } from '../violation.ts';
import type { World } from '../world/world.ts';
import type { ScatteredPlan } from './plan.ts';
import type { LoadedWrite } from './workload.ts';

const QUEUES = ['scatteredRequests', 'scatteredUpkeep', 'segmentsGathering', 'requests'];

/**
 * Checks that every value read was written to that key. This holds even for an unchecked read, or after a reported
 * loss.
 */
export function checkValues(history: readonly HistoryOp[]): void {
  const writes = writesByValue(history);
  const isRefused = ({ outcome }: HistoryOp) => outcome === 'failed' || outcome === 'conflict';
  for (const read of history.filter(isFound)) {
    const write = writes.get(read.value);
    demand(
      write && write.key === read.key && !isRefused(write),
      () => `G1: ${read.client} read ${read.value} from ${read.key}, which was refused or never written there`,
    );
  }
}

/**
 * Checks the operations up to `lossAt`, when a possible loss was first reported. One that had not ended by then counts
 * as unknown.
 */
export function checkLinearizable(
  plan: ScatteredPlan,
  all: readonly HistoryOp[],
  fills: readonly LoadedWrite[],
  lossAt: number,
) {
  const history = all
    .filter((op) => op.start < lossAt && !(op.cached && cacheOf(op.key ?? '') === 'loose'))
    .map((op): HistoryOp => (endOf(op) < lossAt ? op : { ...op, end: null, outcome: 'unknown' }));
  demandValidHistory(history.map(asRegister));
  checkUnversionedReads(plan, history);
  for (const { op, loadStartedAt } of fills) {
    if (!isOkWrite(op) || endOf(op) >= lossAt) continue;
    const isBetween = (write: HistoryOp) => write.start > loadStartedAt && endOf(write) < op.start;
    demand(
      !history.some((write) => write.key === op.key && isOkWrite(write) && isBetween(write)),
      () => `loads: ${op.value} was kept for ${op.key}, although a write came after its loader began`,
    );
  }
}

/** Checks that no call fails when one L1 is down at a time and there is no other fault (G6). */
export function checkErrors({ history, failures }: Journal, fills: readonly LoadedWrite[]): void {
  // The application inside an L1 stops along with the L1. Its calls fail, and those writes that were sent are in doubt.
  const isShutdown = ({ code, sessionClosed }: RecordedFailure) =>
    sessionClosed && (code === 'CLOSED' || code === 'OUTCOME_UNKNOWN');
  // A conflict on the first attempt leaves no receipt. If its response is lost, the retry finds that its client's next
  // write to the key came first, and is aborted.
  const isOvertakenCondition = (op: HistoryOp) =>
    (op.op === 'cas' || fills.some((fill) => fill.op === op)) &&
    history
      .slice(history.indexOf(op) + 1)
      .some((later) => later.client === op.client && later.key === op.key && isWrite(later) && later.start < endOf(op));
  const isExcused = (failure: RecordedFailure) =>
    failure.code === 'CONFLICT' ||
    isShutdown(failure) ||
    (failure.code === 'ABORTED' && failure.ops.every(isOvertakenCondition));
  const error = failures.find((failure) => !isExcused(failure));
  demand(!error, () => `G6: an operation failed with one L1 down: ${error?.message}`);
}

/**
 * Checks that in a settled cluster, every value that a caller has seen has a replica (R22). The check runs just before
 * a copy arrives at an L1, which is the last moment at which the value could have a single copy. Few random crashes
 * would strike exactly then.
 */
export function watchCopies(world: World, history: readonly HistoryOp[]): void {
  world.network.peerTaps.push((step, from, _to, message) => {
    if (step !== 'receive' || !('copies' in message)) return;
    for (const { key, entry } of message.copies) {
      const versions = world.machines.map(({ scattered }) => scattered?.copy(key)?.entry.version ?? 0);
      const isOnlyCopy = versions.includes(entry.version) && versions.filter((it) => it >= entry.version).length === 1;
      if (!isOnlyCopy || !history.some((op) => op.value === entry.data && op.outcome === 'ok')) continue;
      // The view of a single L1 is complete too, but it is never settled.
      const isSettled = isViewComplete(world) && world.database.incarnation?.core.status().settled;
      demand(!isSettled, () => `R22: a caller has seen ${key}=${entry.data} from ${from}, and it has one copy`);
    }
  });
}

/** Describes the first thing that keeps a healed cluster from being quiescent, if there is one. */
export function whyNotQuiescent(world: World): string | undefined {
  // Tombstones are the last thing to go, and are cheap to count, so they are checked first.
  const withTombstone = world.machines.find(({ scattered }) => scattered?.tables().scatteredTombstones);
  if (withTombstone) return `${withTombstone.id} has a tombstone`;
  const copies = new Map<Key, ScatteredCopy[]>();
  for (const { id, incarnation, scattered } of world.machines) {
    if (!incarnation?.core.serving || incarnation.session?.pending)
      return `${id} does not serve, or has a call under way`;
    const { tables } = incarnation.core.status();
    const full = QUEUES.find((name) => tables[name]);
    if (full) return `${id} has not drained its ${full}`;
    for (const copy of scattered?.copies() ?? []) append(copies, copy.key, copy);
  }
  if (!isViewComplete(world)) return 'the cluster has not settled';
  const wanted = Math.min(2, world.machines.filter(({ scattered }) => scattered).length);
  for (const [key, own] of copies) {
    if (cacheOf(key) === 'brief') return `${key} has not expired`;
    if (own.length !== wanted) return `R22: ${key} has ${own.length} copies`;
    if (own.filter(({ primary }) => primary).length !== 1) return `${key} has no copy at its primary`;
    if (new Set(own.map(({ entry }) => entry.version)).size > 1) return `the copies of ${key} differ`;
  }
  return undefined;
}

/** Whether the view consists of exactly the running L1s, and has settled. A single L1 never settles, and need not. */
export function isViewComplete(world: World): boolean {
  const { settled = false, view } = world.database.incarnation?.core.status() ?? {};
  const running = world.machines.flatMap(({ scattered, incarnation }) =>
    scattered && incarnation ? incarnation.name : [],
  );
  const members = view?.members.map(({ incarnation }) => incarnation);
  return members?.join() === running.join() && settled === running.length > 1;
}

/** Rewrites an operation so that the history checker requires it to be linearizable, whether or not it was critical. */
function asRegister({ lease, cached, ...op }: HistoryOp): HistoryOp {
  const cache = cacheOf(op.key ?? '');
  if (cache === 'carts' || cache === 'loose') return op;
  // A write of many keys reports only the highest of their versions, so the other caches' versions are left out.
  const { version, ...unversioned } = op;
  // An entry may expire at any moment but must not come back, so a read that finds nothing counts as a delete.
  return cache === 'brief' && isOkRead(op) && op.value === null ? { ...unversioned, op: 'write' } : unversioned;
}

/** Makes the checks that the history checker cannot make on keys whose versions `asRegister` left out. */
function checkUnversionedReads({ ttlMs, settings }: ScatteredPlan, history: readonly HistoryOp[]): void {
  const writes = writesByValue(history);
  const versions = new Map<unknown, number | undefined>();
  for (const { key = '', value, version, start } of history.filter(isFound)) {
    const write = writes.get(value);
    if (!write || cacheOf(key) === 'carts') continue;
    demand((versions.get(value) ?? version) === version, () => `G1: ${value} was applied twice to ${key}`);
    versions.set(value, version);
    const isReplaced = history
      .slice(history.indexOf(write) + 1)
      .some((later) => later.client === write.client && later.key === key && isOkWrite(later) && endOf(later) < start);
    demand(!isReplaced, () => `G5: ${value} was read from ${key} after its client's later write`);
    // A primary's estimate of cluster time may be ahead, by less than a lease.
    const isExpired = cacheOf(key) === 'brief' && start > endOf(write) + 1.1 * (ttlMs + settings.leaseMs);
    demand(!isExpired, () => `expiry: ${value} was read from ${key} after its TTL`);
  }
}

function isFound(op: HistoryOp): boolean {
  return isOkRead(op) && op.value !== null;
}

function writesByValue(history: readonly HistoryOp[]): Map<unknown, HistoryOp> {
  return new Map(history.filter(isWrite).map((op) => [op.value, op]));
}
