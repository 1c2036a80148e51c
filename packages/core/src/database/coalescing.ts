/**
 * Lets the writes that queue on one key share a freeze and a flush, which would otherwise cap a hot key's rate (R23).
 * They apply in their order and at one moment, so no read ever finds any value but the last.
 */
import { bytesOf } from '../limits.ts';
import type { AdmittedWrite } from './admitted-write.ts';

/** All of their values travel in one update. */
const MAX_COALESCED_WRITES = 256;
const MAX_BYTES = 256 * 1024;

export interface CoalescedWrite {
  readonly write: AdmittedWrite;
  readonly version: number;
}

/**
 * The writes directly behind `leader` in its key's `queue` that may go in its commit. `versionFor` has the last word on
 * each, and the first to get no version ends the list.
 */
export function coalesceBehind(
  leader: AdmittedWrite,
  queue: readonly AdmittedWrite[],
  versionFor: (write: AdmittedWrite) => number | undefined,
): CoalescedWrite[] {
  const coalesced: CoalescedWrite[] = [];
  if (queue.length < 2 || !isSimple(leader)) return coalesced;
  const lastSeq = new Map([[leader.request.client, leader.request.seq]]);
  let bytes = bytesOf(leader.request.mutations);
  for (const write of queue.slice(1, 1 + MAX_COALESCED_WRITES)) {
    const { client, seq, critical, mutations } = write.request;
    bytes += bytesOf(mutations);
    if (bytes > MAX_BYTES || !isSimple(write) || write.blockers > 1) break;
    if (critical && !leader.request.critical) break;
    // No receipt shows yet that its client's later write is ahead of it (G5).
    if (seq < (lastSeq.get(client) ?? 0)) break;
    const version = versionFor(write);
    if (version === undefined) break;
    lastSeq.set(client, seq);
    coalesced.push({ write, version });
  }
  return coalesced;
}

/** Whether it replaces one key's value whatever that is, and touches no other key. */
function isSimple({ request, keys, groupWritingMutations, affected }: AdmittedWrite): boolean {
  const [mutation] = groupWritingMutations;
  if (keys.length !== 1 || affected.dependents.size > 0 || request.transaction) return false;
  return mutation !== undefined && mutation.ifVersion === undefined && !mutation.tags;
}
