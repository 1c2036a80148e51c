/**
 * Lets the writes that queue on one key share a freeze and a flush, which would otherwise cap a hot key's rate (R23).
 * They apply in their order and at one moment, so no read ever finds any value but the last.
 */
import { bytesOf } from '../limits.ts';
import type { PendingWrite } from './pending-write.ts';

/** All of their values travel in one update. */
const MAX_RIDERS = 256;
const MAX_BYTES = 256 * 1024;

export interface Seat {
  readonly write: PendingWrite;
  readonly version: number;
}

/**
 * The writes directly behind `leader` in its key's `queue` that may go in its commit. `versionFor` has the last word on
 * each, and the first to get no version ends the list.
 */
export function ridersOf(
  leader: PendingWrite,
  queue: readonly PendingWrite[],
  versionFor: (write: PendingWrite) => number | undefined,
): Seat[] {
  const seats: Seat[] = [];
  if (queue.length < 2 || !isSimple(leader)) return seats;
  const lastSeq = new Map([[leader.order.client, leader.order.seq]]);
  let bytes = bytesOf(leader.order.mutations);
  for (const write of queue.slice(1, 1 + MAX_RIDERS)) {
    const { client, seq, critical, mutations } = write.order;
    bytes += bytesOf(mutations);
    if (bytes > MAX_BYTES || !isSimple(write) || write.blockers > 1) break;
    if (critical && !leader.order.critical) break;
    // No receipt shows yet that its client's later write is ahead of it (G5).
    if (seq < (lastSeq.get(client) ?? 0)) break;
    const version = versionFor(write);
    if (version === undefined) break;
    lastSeq.set(client, seq);
    seats.push({ write, version });
  }
  return seats;
}

/** Whether it replaces one key's value whatever that is, and touches no other key. */
function isSimple({ order, keys, news, reach }: PendingWrite): boolean {
  const [mutation] = news;
  if (keys.length !== 1 || reach.dependents.size > 0 || order.transaction) return false;
  return mutation !== undefined && mutation.ifVersion === undefined && !mutation.tags;
}
