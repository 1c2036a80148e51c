import type { Context } from '../context.ts';
import { entryOf, MISSING } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { refuseWrite } from '../outcomes.ts';
import type { Upstream } from '../parent/upstream.ts';
import { clearMarkerOf, type Layout } from './layout.ts';
import type { Ask, Verdict } from './messages.ts';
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
  /** For what this node has asked of itself. */
  onResponse(response: Verdict): void;
}

interface QueuedRequest {
  readonly from: string;
  request: Ask;
  readonly deadline: number;
}

/**
 * A member's work as the primary of its segments, under one view and only while its lease runs (R22).
 *
 * It takes no lock, and keeps one rule instead: no caller learns of a key's state before a second member has it. A
 * verdict therefore carries the key's copy until that is known to have a backup, and the asker keeps it before it
 * answers. For a write, that copy is the backup.
 */
export class Primary {
  readonly repair: ReplicaRepair;
  readonly transfers: StateTransfers;
  queuedRequests = 0;
  private readonly applier: WriteApplier;
  /** For each segment, in their order, the asks that wait for a lease, for their key, or for their turn to clear. */
  private readonly queues = new Map<number, QueuedRequest[]>();
  /** How many keys `clear` has gone through in this tick. All at once, it would cost the node its lease. */
  private keysClearedThisTick = 0;
  /** Slots that a `clear` went through, until a tick finds that they have a backup. */
  private unreplicatedByClear: KeyRecord[] = [];

  /** `before` is the node's work under its last view, if it has been a member ever since. */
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
      // Another primary in a view that this node has missed could not have begun without its answer.
      if (layout.next && !previous?.hasStateOf(segment)) {
        this.transfers.add(segment);
        continue;
      }
      for (const record of store.segments.get(segment)?.records.values() ?? []) {
        if (!record.replicas.every(stayed)) record.replicas = record.replicas.filter(stayed);
        if (record.currentReplica !== undefined && !record.replicas.includes(record.currentReplica))
          record.currentReplica = undefined;
        this.repair.inherit(record);
      }
    }
  }

  get isFullyReplicated(): boolean {
    return this.transfers.size === 0 && this.repair.isFullyReplicated;
  }

  hasStateOf(segment: number): boolean {
    return this.layout.owns(segment) && !this.transfers.has(segment);
  }

  onRequest(from: string, request: Ask): void {
    const { bounds, counters, host, self } = this.parts.context;
    if (!this.layout.owns(request.segment)) return;
    const now = host.now();
    const queue = this.queues.get(request.segment);
    const duplicate = queue?.find((waiting) => waiting.from === from && waiting.request.id === request.id);
    const isBehind = request.edit && queue?.some((waiting) => waiting.request.edit?.client === request.edit?.client);
    if (duplicate) {
      duplicate.request = request;
    } else if (this.isReady(request, now) && !isBehind) {
      this.serve(from, request, now);
    } else if (this.queuedRequests >= bounds.requests) {
      counters.overloads++;
      this.refuse(from, request, failure('OVERLOADED', `${self.id} has too many requests waiting for their segments`));
    } else {
      this.queuedRequests++;
      const waiting: QueuedRequest = { from, request, deadline: now + request.timeoutMs };
      if (queue) queue.push(waiting);
      else this.queues.set(request.segment, [waiting]);
    }
  }

  /** Looks after a slot that nobody asks for. */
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

  private isReady({ segment, key }: Ask, now: number): boolean {
    const isKnown = !this.transfers.has(segment) || this.transfers.require(segment, keysNeededBy(key));
    // The asker has to keep the tombstones of every primary, so a `clear` goes no faster than it confirms them.
    const busyKeys = Math.max(this.keysClearedThisTick, this.unreplicatedByClear.length);
    const mustPause = key === clearMarkerOf(key) && busyKeys >= 2 * this.parts.context.bounds.chunkKeys;
    return isKnown && !mustPause && this.parts.upstream.leaseLeft(now) > 0;
  }

  private drain(segment: number): void {
    const { host, self } = this.parts.context;
    const queue = this.queues.get(segment) ?? [];
    const remaining: QueuedRequest[] = [];
    /** A client's writes keep their order (G5). Nothing else need wait behind them. */
    const held = new Set<string>();
    for (const next of queue) {
      const { from, request, deadline } = next;
      const now = host.now();
      if (now >= deadline) {
        this.refuse(
          from,
          request,
          failure('UNAVAILABLE', `${self.id} ${this.describeDelay(segment, now)} at the deadline`),
        );
      } else if (this.isReady(request, now) && !(request.edit && held.has(request.edit.client))) {
        this.serve(from, request, now);
      } else {
        remaining.push(next);
        if (request.edit) held.add(request.edit.client);
      }
    }
    this.queuedRequests -= queue.length - remaining.length;
    if (remaining.length > 0) this.queues.set(segment, remaining);
    else this.queues.delete(segment);
  }

  private describeDelay(segment: number, now: number): string {
    if (this.transfers.has(segment)) return 'was still gathering the key from the other L1s';
    return this.parts.upstream.leaseLeft(now) > 0 ? 'was still clearing other segments' : 'had no lease';
  }

  private serve(from: string, { id, segment, key, haveVersion, edit }: Ask, now: number): void {
    const { context, upstream, store } = this.parts;
    const time = upstream.clusterTime(now);
    if (!edit) {
      context.counters.scatteredReads++;
      const record = this.applier.currentRecord(segment, key, time);
      const held = record?.copy.entry;
      const entry = held && held.kind !== 'missing' ? held : entryOf(MISSING, this.applier.latestVersion(segment));
      const requesterHasValue = entry === held && entry.version === haveVersion;
      this.respond(from, { id, version: entry.version, entry: requesterHasValue ? undefined : entry }, [record]);
      return;
    }
    if (key === clearMarkerOf(key)) this.keysClearedThisTick += store.segment(segment).records.size;
    const outcome = this.applier.apply(segment, key, edit, time);
    // The marker may be what refused the write.
    const records = [
      store.get(segment, key),
      typeof outcome === 'number' ? undefined : store.get(segment, clearMarkerOf(key)),
    ];
    if (typeof outcome !== 'number') this.respond(from, refusalOf(id, outcome, edit.retry), records);
    else if (key !== clearMarkerOf(key)) this.respond(from, { id, version: outcome }, records);
    else this.respond(from, { id, version: outcome }, this.clear(segment, key, edit, outcome));
  }

  private clear(...what: Parameters<WriteApplier['clear']>): KeyRecord[] {
    const records = this.applier.clear(...what);
    for (const record of records) this.unreplicatedByClear.push(record);
    return records;
  }

  private refuse(to: string, { id, edit }: Ask, reason: Failure): void {
    const retry = edit?.retry ?? false;
    this.respond(to, refusalOf(id, refuseWrite(retry, reason), retry), []);
  }

  /** `about` are the slots whose state the verdict gives away. */
  private respond(to: string, response: Verdict, revealed: readonly (KeyRecord | undefined)[]): void {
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
    const draft = this.parts.outbox.batchFor(to, response.entry?.data.length ?? 0);
    for (const record of unreplicated) {
      draft.addCopy(record.copy);
      this.repair.onCopySent(record, to);
    }
    draft.responses.push(response);
  }
}

/** None stands for the whole segment. */
function keysNeededBy(key: string): string[] {
  return key === clearMarkerOf(key) ? [] : [key, clearMarkerOf(key)];
}

function refusalOf(id: number, { code, message }: Failure, retry: boolean): Verdict {
  return { id, version: 0, refusal: { code, message }, retry };
}
