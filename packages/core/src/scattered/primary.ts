import type { Context } from '../context.ts';
import { entryOf, MISSING } from '../entry.ts';
import { assert, type Failure, failure } from '../errors.ts';
import { refuseWrite } from '../outcomes.ts';
import type { Upstream } from '../parent/upstream.ts';
import { clearMarkerOf, type Layout } from './layout.ts';
import type { PrimaryRequest, PrimaryResponse } from './messages.ts';
import type { ScatteredOptions } from './options.ts';
import type { Outbox } from './outbox.ts';
import { isObsoleteTombstone, ReplicaRepair } from './replica-repair.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';
import { StateTransfers } from './state-transfer.ts';
import { WriteApplier } from './write-applier.ts';

export interface PrimaryParts {
  readonly context: Context;
  readonly options: ScatteredOptions;
  readonly upstream: Upstream;
  readonly store: SegmentStore;
  readonly outbox: Outbox;
  /** Delivers the response to a request whose origin is this node itself. */
  onResponse(response: PrimaryResponse): void;
}

interface QueuedRequest {
  readonly from: string;
  request: PrimaryRequest;
  readonly deadline: number;
}

/**
 * Serves the reads and writes of the segments that one view assigns to this member (R22). It serves only while the
 * member has a lease from the database. The database removes a member from the view only after that lease has expired,
 * so a removed primary has stopped before its successor starts.
 *
 * Writes take no locks, and are applied before they are replicated. One rule makes that safe: no caller learns a key's
 * state before a second member has that state. Otherwise this could happen:
 * 1. The primary applies a write, and a read returns the new value.
 * 2. The primary crashes before any other member has the write.
 * 3. The next primary serves the old value, so reads have gone backwards.
 *
 * `respond` enforces the rule for reads, writes and refusals alike.
 */
export class Primary {
  readonly repair: ReplicaRepair;
  readonly transfers: StateTransfers;
  /** The total length of `queues`. */
  queuedRequests = 0;
  private readonly applier: WriteApplier;
  /**
   * For each segment, the requests that cannot be served yet, in order of arrival. A request waits for the lease, for
   * the state transfer of its key, for its turn to `clear`, or behind an earlier write of its client.
   */
  private readonly queues = new Map<number, QueuedRequest[]>();
  /**
   * Limits the work of `clear` in one tick. Clearing every segment at once would block the node until it lost its
   * lease.
   */
  private keysClearedThisTick = 0;
  /** The records that a `clear` has visited. Each stays here until a tick finds that it has a replica. */
  private unreplicatedByClear: KeyRecord[] = [];

  /** `previous` is this node's primary of its last view, provided that the node has been a member ever since. */
  constructor(
    private readonly parts: PrimaryParts,
    readonly layout: Layout,
    previous: Primary | undefined,
  ) {
    const { context, options, store, outbox } = parts;
    this.repair = new ReplicaRepair(context, layout, store, outbox);
    this.applier = new WriteApplier(context, options, store, layout.number, (record) => this.repair.schedule(record));
    this.transfers = new StateTransfers(context, layout, store, outbox, {
      onKnown: (record) => this.repair.inherit(record),
      onProgress: (segment) => this.drain(segment),
    });
    const stayed = (id: string) =>
      layout.other(id)?.joinedAt === previous?.layout.other(id)?.joinedAt && !!layout.other(id);
    for (let segment = 0; segment < context.bounds.segments; segment++) {
      if (!layout.owns(segment)) continue;
      // A segment whose state this node already had needs no transfer, even if the node has missed a view in between.
      // Another primary in that view could not have served the segment without this node's answer in that view.
      if (layout.next && !previous?.hasStateOf(segment)) {
        this.transfers.add(segment);
        continue;
      }
      for (const record of store.segments.get(segment)?.records.values() ?? []) {
        // Replicas on members that have left, or have left and joined again, no longer exist.
        if (!record.replicas.every(stayed)) record.replicas = record.replicas.filter(stayed);
        if (record.currentReplica !== undefined && !record.replicas.includes(record.currentReplica))
          record.currentReplica = undefined;
        this.repair.inherit(record);
      }
    }
  }

  /** Whether this primary has all its segments, and every key from an earlier view has a replica again. */
  get isFullyReplicated(): boolean {
    return this.transfers.size === 0 && this.repair.isFullyReplicated;
  }

  hasStateOf(segment: number): boolean {
    return this.layout.owns(segment) && !this.transfers.has(segment);
  }

  onRequest(from: string, request: PrimaryRequest): void {
    const { bounds, counters, host, self } = this.parts.context;
    if (!this.layout.owns(request.segment)) return;
    const now = host.now();
    const queue = this.queues.get(request.segment);
    const duplicate = queue?.find((queued) => queued.from === from && queued.request.id === request.id);
    const isBehind = request.write && queue?.some((queued) => queued.request.write?.client === request.write?.client);
    if (duplicate) {
      duplicate.request = request;
    } else if (this.isReady(request, now) && !isBehind) {
      this.serve(from, request, now);
    } else if (this.queuedRequests >= bounds.requests) {
      counters.overloads++;
      this.refuse(from, request, failure('OVERLOADED', `${self.id} has too many requests waiting for their segments`));
    } else {
      this.queuedRequests++;
      const queued: QueuedRequest = { from, request, deadline: now + request.timeoutMs };
      if (queue) queue.push(queued);
      else this.queues.set(request.segment, [queued]);
    }
  }

  /**
   * Called by the background pass, so that an entry expires and a tombstone is removed even if nobody reads the key.
   */
  review(record: KeyRecord, time: number): void {
    const { segment, key } = record.copy;
    if (!this.hasStateOf(segment)) return;
    if (isObsoleteTombstone(record)) this.repair.schedule(record);
    else this.applier.currentRecord(segment, key, time);
  }

  tick(): void {
    this.keysClearedThisTick = 0;
    this.unreplicatedByClear = this.unreplicatedByClear.filter((record) => !this.repair.isReplicated(record));
    this.transfers.tick();
    for (const segment of this.queues.keys()) this.drain(segment);
    this.repair.tick();
  }

  /** Whether the request can be served now. If its key has not been transferred yet, this asks for the key. */
  private isReady({ segment, key }: PrimaryRequest, now: number): boolean {
    const isKnown = !this.transfers.has(segment) || this.transfers.require(segment, keysNeededBy(key));
    // The origin of a `clear` must store the tombstones from every primary, so a primary clears no faster than the
    // origin confirms them.
    const busyKeys = Math.max(this.keysClearedThisTick, this.unreplicatedByClear.length);
    const mustPause = key === clearMarkerOf(key) && busyKeys >= 2 * this.parts.context.bounds.chunkKeys;
    return isKnown && !mustPause && this.parts.upstream.leaseLeft(now) > 0;
  }

  /** Serves the segment's queued requests that have become ready, and refuses those whose deadline has passed. */
  private drain(segment: number): void {
    const { host, self } = this.parts.context;
    const queue = this.queues.get(segment) ?? [];
    const remaining: QueuedRequest[] = [];
    /**
     * Clients with a write that stays queued. Their later writes must stay behind it (G5), but other requests may pass.
     */
    const blockedClients = new Set<string>();
    for (const next of queue) {
      const { from, request, deadline } = next;
      const now = host.now();
      if (now >= deadline) {
        const reason = failure('UNAVAILABLE', `${self.id} ${this.describeDelay(segment, now)} at the deadline`);
        this.refuse(from, request, reason);
      } else if (this.isReady(request, now) && !(request.write && blockedClients.has(request.write.client))) {
        this.serve(from, request, now);
      } else {
        remaining.push(next);
        if (request.write) blockedClients.add(request.write.client);
      }
    }
    this.queuedRequests -= queue.length - remaining.length;
    assert(this.queuedRequests >= 0, 'a queued request leaves its queue once');
    if (remaining.length > 0) this.queues.set(segment, remaining);
    else this.queues.delete(segment);
  }

  private describeDelay(segment: number, now: number): string {
    if (this.transfers.has(segment)) return 'was still transferring the key from the other L1s';
    return this.parts.upstream.leaseLeft(now) > 0 ? 'was still clearing other segments' : 'had no lease';
  }

  private serve(from: string, { id, segment, key, haveVersion, write }: PrimaryRequest, now: number): void {
    const { context, upstream, store } = this.parts;
    assert(this.layout.owns(segment), 'a member serves only the segments that the view assigns to it');
    const time = upstream.clusterTime(now);
    if (!write) {
      context.counters.scatteredReads++;
      const record = this.applier.currentRecord(segment, key, time);
      const stored = record?.copy.entry;
      // A missing key is reported at the segment's latest version, which a loader then uses as its load token.
      const entry =
        stored && stored.kind !== 'missing' ? stored : entryOf(MISSING, this.applier.latestVersion(segment));
      const requesterHasValue = entry === stored && entry.version === haveVersion;
      this.respond(from, { id, version: entry.version, entry: requesterHasValue ? undefined : entry }, [record]);
      return;
    }
    if (key === clearMarkerOf(key)) this.keysClearedThisTick += store.segment(segment).records.size;
    const outcome = this.applier.apply(segment, key, write, time);
    // A refusal may be due to a receipt on the clear marker, in which case it reveals the marker's state too.
    const records = [
      store.get(segment, key),
      typeof outcome === 'number' ? undefined : store.get(segment, clearMarkerOf(key)),
    ];
    if (typeof outcome !== 'number') this.respond(from, refusalOf(id, outcome, write.retry), records);
    else if (key !== clearMarkerOf(key)) this.respond(from, { id, version: outcome }, records);
    else this.respond(from, { id, version: outcome }, this.clear(segment, key, write, outcome));
  }

  private clear(...what: Parameters<WriteApplier['clear']>): KeyRecord[] {
    const records = this.applier.clear(...what);
    for (const record of records) this.unreplicatedByClear.push(record);
    return records;
  }

  private refuse(to: string, { id, write }: PrimaryRequest, reason: Failure): void {
    const retry = write?.retry ?? false;
    this.respond(to, refusalOf(id, refuseWrite(retry, reason), retry), []);
  }

  /**
   * Sends a response, such that no caller sees it before every record in `revealed` is on a second member.
   * - If the origin is another member, the unreplicated copies go in the same batch as the response, and the origin
   *   stores them before it answers its caller.
   * - If the origin is this node, the response waits until another member confirms that it has stored them.
   */
  private respond(to: string, response: PrimaryResponse, revealed: readonly (KeyRecord | undefined)[]): void {
    const unreplicated = revealed
      .filter((record) => record !== undefined)
      .filter((record) => !this.repair.isReplicated(record));
    if (to === this.layout.self.id) {
      let waiting = unreplicated.length + 1;
      const countDown = () => --waiting === 0 && this.parts.onResponse(response);
      for (const record of unreplicated) this.repair.replicate(record, countDown);
      countDown();
      return;
    }
    assert(this.layout.other(to), 'a response goes only to a member of the current view');
    const batch = this.parts.outbox.batchFor(to, response.entry?.data.length ?? 0);
    for (const record of unreplicated) {
      batch.addCopy(record.copy);
      this.repair.onCopySent(record, to);
    }
    batch.responses.push(response);
  }
}

/** The keys whose state a request needs. A `clear` needs the whole segment, which the empty list stands for. */
function keysNeededBy(key: string): string[] {
  return key === clearMarkerOf(key) ? [] : [key, clearMarkerOf(key)];
}

function refusalOf(id: number, { code, message }: Failure, retry: boolean): PrimaryResponse {
  return { id, version: 0, refusal: { code, message }, retry };
}
