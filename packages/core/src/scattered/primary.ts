import type { Context } from '../context.ts';
import { entryOf, MISSING } from '../entry.ts';
import { assert, type Failure, failure } from '../errors.ts';
import { refuseWrite } from '../outcomes.ts';
import type { Upstream } from '../parent/upstream.ts';
import { type ClearProgress, type ClearResult, Clears } from './clears.ts';
import { clearMarkerOf, type Layout } from './layout.ts';
import type { PrimaryRequest, PrimaryResponse, SingleKeyWrite } from './messages.ts';
import type { ScatteredOptions } from './options.ts';
import type { Outbox } from './outbox.ts';
import { InheritedRecords } from './replica-lists.ts';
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
  /** Present once a `clear` has begun. */
  clear: ClearProgress | undefined;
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
   * the state transfer of its key, for a `clear`, or behind an earlier write of its client.
   */
  private readonly queues = new Map<number, QueuedRequest[]>();
  private readonly clears: Clears;
  private readonly inherited: InheritedRecords;
  private isRetired = false;

  /** `previous` is this node's primary of its last view, provided that the node has been a member ever since. */
  constructor(
    private readonly parts: PrimaryParts,
    readonly layout: Layout,
    previous: Primary | undefined,
  ) {
    const { context, options, store, outbox } = parts;
    this.repair = new ReplicaRepair(context, layout, store, outbox);
    this.applier = new WriteApplier(context, options, store, layout.number, (record) => this.repair.schedule(record));
    this.clears = new Clears(context, store, this.applier, this.repair, () => this.drainAll());
    this.transfers = new StateTransfers(context, layout, store, outbox, {
      onKnown: (record) => this.repair.inherit(record),
      onProgress: (segment) => this.drain(segment),
    });
    const kept: number[] = [];
    for (let segment = 0; segment < context.bounds.segments; segment++) {
      if (!layout.owns(segment)) continue;
      // A segment whose state this node already had needs no transfer, even if the node has missed a view in between.
      // Another primary in that view could not have served the segment without this node's answer in that view.
      if (layout.next && !previous?.hasStateOf(segment)) {
        this.transfers.add(segment);
        continue;
      }
      kept.push(segment);
    }
    this.inherited = new InheritedRecords(store, kept);
  }

  /** Whether this primary has all its segments, and every key from an earlier view has a replica again. */
  get isFullyReplicated(): boolean {
    return this.inherited.isDone && this.transfers.size === 0 && this.repair.isFullyReplicated;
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
      return;
    }
    const arrived: QueuedRequest = { from, request, deadline: now + request.timeoutMs, clear: undefined };
    if (this.isReady(request, now) && !isBehind && this.serve(arrived, now)) return;
    if (this.queuedRequests >= bounds.requests) {
      counters.overloads++;
      this.refuse(arrived, failure('OVERLOADED', `${self.id} has too many requests waiting for their segments`));
      return;
    }
    this.queuedRequests++;
    if (queue) queue.push(arrived);
    else this.queues.set(request.segment, [arrived]);
  }

  /** Called when the view ends. Work that was put off to a later turn is then dropped. */
  retire(): void {
    this.isRetired = true;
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
    this.inherited.advance(10 * this.parts.context.bounds.chunkKeys, (record) => this.repair.inherit(record));
    this.transfers.tick();
    this.drainAll();
    this.repair.tick();
  }

  /** Whether the request can be served now. If its key has not been transferred yet, this asks for the key. */
  private isReady(request: PrimaryRequest, now: number): boolean {
    const { segment, key } = request;
    const isKnown = !this.transfers.has(segment) || this.transfers.require(segment, keysNeededBy(key));
    return isKnown && this.parts.upstream.leaseLeft(now) > 0 && !this.awaitsClear(request);
  }

  private awaitsClear({ segment, key, write }: PrimaryRequest): boolean {
    if (key === clearMarkerOf(key)) return this.clears.room <= 0;
    // A value that was loaded before a `clear` must not slip in behind it. The marker, once written, refuses the value.
    return write?.loadToken !== undefined && (this.queues.get(segment)?.some(({ clear }) => clear) ?? false);
  }

  private drainAll(): void {
    if (!this.isRetired) for (const segment of this.queues.keys()) this.drain(segment);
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
      const { request, deadline } = next;
      const now = host.now();
      if (now >= deadline) {
        this.refuse(next, failure('UNAVAILABLE', `${self.id} ${this.describeDelay(segment, now)} at the deadline`));
        continue;
      }
      const mayServe = this.isReady(request, now) && !(request.write && blockedClients.has(request.write.client));
      if (mayServe && this.serve(next, now)) continue;
      remaining.push(next);
      if (request.write) blockedClients.add(request.write.client);
    }
    this.queuedRequests -= queue.length - remaining.length;
    assert(this.queuedRequests >= 0, 'a queued request leaves its queue once');
    if (remaining.length > 0) this.queues.set(segment, remaining);
    else this.queues.delete(segment);
  }

  private describeDelay(segment: number, now: number): string {
    if (this.transfers.has(segment)) return 'was still transferring the key from the other L1s';
    return this.parts.upstream.leaseLeft(now) > 0 ? 'was still clearing a cache' : 'had no lease';
  }

  /** Returns whether the request is finished. Only a `clear` can need more than one call. */
  private serve(queued: QueuedRequest, now: number): boolean {
    const { from } = queued;
    const { id, segment, key, haveVersion, write } = queued.request;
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
      return true;
    }
    const result =
      key === clearMarkerOf(key)
        ? this.advanceClear(queued, write, time)
        : { outcome: this.applier.apply(segment, key, write, time), revealed: [] };
    if (!result) return false;
    const { outcome, revealed } = result;
    const records = [...revealed, store.get(segment, key)];
    if (typeof outcome === 'number') {
      this.respond(from, { id, version: outcome }, records);
    } else {
      const refusal = refusalOf(id, refuseWrite(this.maySpanLoss(write), outcome), write.retry);
      // A refusal may be due to a receipt on the clear marker, in which case it reveals the marker's state too.
      this.respond(from, refusal, [...records, store.get(segment, clearMarkerOf(key))]);
    }
    // Other clears may be waiting for the origin to confirm these tombstones.
    if (revealed.length > 0 && from !== this.layout.self.id) this.parts.outbox.batchFor(from, 0).urgent = true;
    return true;
  }

  /**
   * Whether an earlier attempt of the write may have been applied, seen, and then lost along with its receipt. The
   * sender's estimate of cluster time may be ahead, by less than a lease.
   */
  private maySpanLoss({ retry, sentAt }: SingleKeyWrite): boolean {
    return retry && sentAt < this.layout.lossAt + this.parts.context.settings.leaseMs;
  }

  private advanceClear(queued: QueuedRequest, write: SingleKeyWrite, time: number): ClearResult | undefined {
    const { segment, key: marker } = queued.request;
    const origin = queued.from === this.layout.self.id ? undefined : queued.from;
    queued.clear ??= this.clears.begin(segment);
    return this.clears.advance(queued.clear, { origin, segment, marker, write }, time);
  }

  private refuse({ from, request: { id, write }, clear }: QueuedRequest, reason: Failure): void {
    const retry = write?.retry ?? false;
    this.respond(from, refusalOf(id, refuseWrite(retry || !!clear?.hasRemoved, reason), retry), []);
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
