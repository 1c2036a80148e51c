/** What the callers of scattered caches may have seen, and what a cluster at rest must look like. */
import { cacheOf, type Key, type ScatteredCopy } from '@tiercache/core';
import { append, endOf, isOkRead, isOkWrite, isWrite } from '../../checker/history.ts';
import { checkHistory, formatViolation, type HistoryOp } from '../../checker/index.ts';
import type { Journal } from '../caller.ts';
import { demand } from '../violation.ts';
import type { World } from '../world/world.ts';
import type { ScatteredPlan } from './plan.ts';
import type { LoadedWrite } from './workload.ts';

const QUEUES = ['scatteredRequests', 'scatteredUpkeep', 'segmentsGathering', 'requests'];

/** Holds for every read, even an unchecked one or one after a reported loss. */
export function checkValues(history: readonly HistoryOp[], losses: readonly number[]): void {
  const writes = writesByValue(history);
  // A loss may take a write along with its receipt, and its retry is then judged afresh.
  const isRefused = (write: HistoryOp) =>
    (write.outcome === 'failed' || write.outcome === 'conflict') &&
    !losses.some((at) => write.start < at && at < endOf(write));
  for (const read of history.filter(isFound)) {
    const write = writes.get(read.value);
    demand(
      write && write.key === read.key && !isRefused(write),
      () => `G1: ${read.client} read ${read.value} from ${read.key}, which was refused or never written there`,
    );
  }
}

/** Judges all that had ended before `lossAt`, when a possible loss was first reported. */
export function checkLinearizable(
  plan: ScatteredPlan,
  all: readonly HistoryOp[],
  fills: readonly LoadedWrite[],
  lossAt: number,
) {
  const history = all
    .filter((op) => op.start < lossAt && !(op.cached && cacheOf(op.key ?? '') === 'loose'))
    .map((op): HistoryOp => (endOf(op) < lossAt ? op : { ...op, end: null, outcome: 'unknown' }));
  const { result, violations } = checkHistory(history.map(asRegister));
  demand(result === 'ok', () => violations.map(formatViolation).join('\n') || 'the checker could not decide');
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

/** With one L1 down at a time, and nothing else amiss, every call gets its answer (G6). */
export function checkErrors({ history, failures }: Journal, fills: readonly LoadedWrite[]): void {
  // The application inside an L1 stops along with it.
  const errors = failures.filter(({ code, message }) => code !== 'CONFLICT' && !message.endsWith('is closed'));
  // A conflict leaves no receipt. If its verdict is lost, the retry may find that its client's next write came first.
  const isConditional = (op: HistoryOp) => op.op === 'cas' || fills.some((fill) => fill.op === op);
  const excused = history.filter((op) => op.outcome === 'failed' && isConditional(op)).length;
  const error = errors.find(({ code }) => code !== 'ABORTED') ?? errors[excused];
  demand(!error, () => `G6: an operation failed with one L1 down: ${error?.message}`);
}

/**
 * While the cluster is settled, no value that a caller has seen has one copy only (R22). The last moment at which that
 * could be so is just before a copy arrives. Few crashes would strike there by chance.
 */
export function watchCopies(world: World, history: readonly HistoryOp[]): void {
  world.network.peerTaps.push((step, from, _to, message) => {
    if (step !== 'receive' || !('items' in message)) return;
    for (const { key, entry } of message.items) {
      const versions = world.machines.map(({ scattered }) => scattered?.copy(key)?.entry.version ?? 0);
      const isOnlyCopy = versions.includes(entry.version) && versions.filter((it) => it >= entry.version).length === 1;
      if (!isOnlyCopy || !history.some((op) => op.value === entry.data && op.outcome === 'ok')) continue;
      // An L1 that is left alone is whole too, but never settled.
      const isSettled = isViewComplete(world) && world.database.life?.core.status().settled;
      demand(!isSettled, () => `R22: a caller has seen ${key}=${entry.data} from ${from}, and it has one copy`);
    }
  });
}

/** The first thing that keeps a healed cluster from being at rest, if any. */
export function whyNotQuiescent(world: World): string | undefined {
  // Tombstones take longest, and this is the cheapest way to look.
  const withTombstone = world.machines.find(({ scattered }) => scattered?.tables().scatteredTombstones);
  if (withTombstone) return `${withTombstone.id} has a tombstone`;
  const copies = new Map<Key, ScatteredCopy[]>();
  for (const { id, life, scattered } of world.machines) {
    if (!life?.core.serving || life.session?.pending) return `${id} does not serve, or has a call under way`;
    const { tables } = life.core.status();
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

/** Whether the running L1s are the view, and have settled. One alone never does. */
export function isViewComplete(world: World): boolean {
  const { settled = false, view } = world.database.life?.core.status() ?? {};
  const lives = world.machines.flatMap(({ scattered, life }) => (scattered && life ? life.name : []));
  const members = view?.members.map(({ incarnation }) => incarnation);
  return members?.join() === lives.join() && settled === lives.length > 1;
}

/** Every operation is to be linearizable, whether or not its caller asked for that. */
function asRegister({ lease, cached, ...op }: HistoryOp): HistoryOp {
  const cache = cacheOf(op.key ?? '');
  if (cache === 'carts' || cache === 'loose') return op;
  // A write of many keys tells only the highest of their versions.
  const { version, ...unversioned } = op;
  // An entry may expire at any read, but must then stay away.
  return cache === 'brief' && isOkRead(op) && op.value === null ? { ...unversioned, op: 'write' } : unversioned;
}

/** What the checker cannot see in keys whose writes have no versions. */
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
    // A primary's idea of cluster time is ahead by less than a lease.
    const isExpired = cacheOf(key) === 'brief' && start > endOf(write) + 1.1 * (ttlMs + settings.leaseMs);
    demand(!isExpired, () => `expiry: ${value} was read from ${key} after its life`);
  }
}

function isFound(op: HistoryOp): boolean {
  return isOkRead(op) && op.value !== null;
}

function writesByValue(history: readonly HistoryOp[]): Map<unknown, HistoryOp> {
  return new Map(history.filter(isWrite).map((op) => [op.value, op]));
}
