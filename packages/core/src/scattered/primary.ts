import type { Context } from '../context.ts';
import { entryOf, MISSING } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { refuseWrite } from '../outcomes.ts';
import type { Upstream } from '../parent/upstream.ts';
import { Editor } from './editor.ts';
import { Gatherings } from './gathering.ts';
import { type Layout, markerOf } from './layout.ts';
import type { Ask, Verdict } from './messages.ts';
import type { ScatteredOptions } from './options.ts';
import type { Post } from './post.ts';
import type { Shelf, Slot } from './shelf.ts';
import { isSpent, Upkeep } from './upkeep.ts';

export interface PrimaryParts {
  readonly context: Context;
  readonly options: ScatteredOptions;
  readonly upstream: Upstream;
  readonly shelf: Shelf;
  readonly post: Post;
  /** For what this node has asked of itself. */
  onVerdict(verdict: Verdict): void;
}

interface Waiting {
  readonly from: string;
  ask: Ask;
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
  readonly upkeep: Upkeep;
  readonly gatherings: Gatherings;
  waiting = 0;
  private readonly editor: Editor;
  /** For each segment, in their order, the asks that wait for a lease, for their key, or for their turn to clear. */
  private readonly queues = new Map<number, Waiting[]>();
  /** How many keys `clear` has gone through in this tick. All at once, it would cost the node its lease. */
  private clearing = 0;
  /** Slots that a `clear` went through, until a tick finds that they have a backup. */
  private unconfirmed: Slot[] = [];

  /** `before` is the node's work under its last view, if it has been a member ever since. */
  constructor(
    private readonly parts: PrimaryParts,
    readonly layout: Layout,
    before: Primary | undefined,
  ) {
    const { context, options, shelf, post } = parts;
    this.upkeep = new Upkeep(context, layout, shelf, post);
    this.editor = new Editor(context, options, shelf, layout.number, (slot) => this.upkeep.consider(slot));
    this.gatherings = new Gatherings(context, layout, shelf, post, {
      onKnown: (slot) => this.upkeep.inherit(slot),
      onProgress: (segment) => this.drain(segment),
    });
    const stayed = (id: string) =>
      layout.other(id)?.joinedAt === before?.layout.other(id)?.joinedAt && !!layout.other(id);
    for (let segment = 0; segment < context.bounds.segments; segment++) {
      if (!layout.owns(segment)) continue;
      // Another primary in a view that this node has missed could not have begun without its answer.
      if (layout.next && !before?.knows(segment)) {
        this.gatherings.add(segment);
        continue;
      }
      for (const slot of shelf.segments.get(segment)?.slots.values() ?? []) {
        if (!slot.holders.every(stayed)) slot.holders = slot.holders.filter(stayed);
        if (slot.backup !== undefined && !slot.holders.includes(slot.backup)) slot.backup = undefined;
        this.upkeep.inherit(slot);
      }
    }
  }

  get restored(): boolean {
    return this.gatherings.size === 0 && this.upkeep.restored;
  }

  knows(segment: number): boolean {
    return this.layout.owns(segment) && !this.gatherings.has(segment);
  }

  onAsk(from: string, ask: Ask): void {
    const { bounds, counters, host, self } = this.parts.context;
    if (!this.layout.owns(ask.segment)) return;
    const now = host.now();
    const queue = this.queues.get(ask.segment);
    const twin = queue?.find((waiting) => waiting.from === from && waiting.ask.id === ask.id);
    const isBehind = ask.edit && queue?.some((waiting) => waiting.ask.edit?.client === ask.edit?.client);
    if (twin) {
      twin.ask = ask;
    } else if (this.isReady(ask, now) && !isBehind) {
      this.serve(from, ask, now);
    } else if (this.waiting >= bounds.requests) {
      counters.overloads++;
      this.refuse(from, ask, failure('OVERLOADED', `${self.id} has too many requests waiting for their segments`));
    } else {
      this.waiting++;
      const waiting = { from, ask, deadline: now + ask.timeoutMs };
      if (queue) queue.push(waiting);
      else this.queues.set(ask.segment, [waiting]);
    }
  }

  /** Looks after a slot that nobody asks for. */
  review(slot: Slot, time: number): void {
    const { segment, key } = slot.item;
    if (!this.knows(segment)) return;
    if (isSpent(slot)) this.upkeep.consider(slot);
    else this.editor.slot(segment, key, time);
  }

  tick(): void {
    this.clearing = 0;
    this.unconfirmed = this.unconfirmed.filter((slot) => !this.upkeep.isSafe(slot));
    this.gatherings.tick();
    for (const segment of this.queues.keys()) this.drain(segment);
    this.upkeep.tick();
  }

  private isReady({ segment, key }: Ask, now: number): boolean {
    const isKnown = !this.gatherings.has(segment) || this.gatherings.require(segment, keysNeededBy(key));
    // The asker has to keep the tombstones of every primary, so a `clear` goes no faster than it confirms them.
    const busyKeys = Math.max(this.clearing, this.unconfirmed.length);
    const mustPause = key === markerOf(key) && busyKeys >= 2 * this.parts.context.bounds.chunkKeys;
    return isKnown && !mustPause && this.parts.upstream.leaseLeft(now) > 0;
  }

  private drain(segment: number): void {
    const { host, self } = this.parts.context;
    const queue = this.queues.get(segment) ?? [];
    const left: Waiting[] = [];
    /** A client's writes keep their order (G5). Nothing else need wait behind them. */
    const held = new Set<string>();
    for (const next of queue) {
      const { from, ask, deadline } = next;
      const now = host.now();
      if (now >= deadline) {
        this.refuse(from, ask, failure('UNAVAILABLE', `${self.id} ${this.excuse(segment, now)} at the deadline`));
      } else if (this.isReady(ask, now) && !(ask.edit && held.has(ask.edit.client))) {
        this.serve(from, ask, now);
      } else {
        left.push(next);
        if (ask.edit) held.add(ask.edit.client);
      }
    }
    this.waiting -= queue.length - left.length;
    if (left.length > 0) this.queues.set(segment, left);
    else this.queues.delete(segment);
  }

  private excuse(segment: number, now: number): string {
    if (this.gatherings.has(segment)) return 'was still gathering the key from the other L1s';
    return this.parts.upstream.leaseLeft(now) > 0 ? 'was still clearing other segments' : 'had no lease';
  }

  private serve(from: string, { id, segment, key, haveVersion, edit }: Ask, now: number): void {
    const { context, upstream, shelf } = this.parts;
    const time = upstream.clusterTime(now);
    if (!edit) {
      context.counters.scatteredReads++;
      const slot = this.editor.slot(segment, key, time);
      const held = slot?.item.entry;
      const entry = held && held.kind !== 'missing' ? held : entryOf(MISSING, this.editor.version(segment));
      const isSpared = entry === held && entry.version === haveVersion;
      this.tell(from, { id, version: entry.version, entry: isSpared ? undefined : entry }, [slot]);
      return;
    }
    if (key === markerOf(key)) this.clearing += shelf.segment(segment).slots.size;
    const outcome = this.editor.write(segment, key, edit, time);
    // The marker may be what refused the write.
    const slots = [
      shelf.slot(segment, key),
      typeof outcome === 'number' ? undefined : shelf.slot(segment, markerOf(key)),
    ];
    if (typeof outcome !== 'number') this.tell(from, refusalOf(id, outcome, edit.retry), slots);
    else if (key !== markerOf(key)) this.tell(from, { id, version: outcome }, slots);
    else this.tell(from, { id, version: outcome }, this.clear(segment, key, edit, outcome));
  }

  private clear(...what: Parameters<Editor['clear']>): Slot[] {
    const slots = this.editor.clear(...what);
    for (const slot of slots) this.unconfirmed.push(slot);
    return slots;
  }

  private refuse(to: string, { id, edit }: Ask, reason: Failure): void {
    const retry = edit?.retry ?? false;
    this.tell(to, refusalOf(id, refuseWrite(retry, reason), retry), []);
  }

  /** `about` are the slots whose state the verdict gives away. */
  private tell(to: string, verdict: Verdict, about: readonly (Slot | undefined)[]): void {
    const unsafe = about.filter((slot) => slot !== undefined).filter((slot) => !this.upkeep.isSafe(slot));
    if (to === this.layout.self.id) {
      let waiting = unsafe.length + 1;
      const arrive = () => --waiting === 0 && this.parts.onVerdict(verdict);
      for (const slot of unsafe) this.upkeep.backUp(slot, arrive);
      arrive();
      return;
    }
    const draft = this.parts.post.to(to, verdict.entry?.data.length ?? 0);
    for (const slot of unsafe) {
      draft.addItem(slot.item);
      this.upkeep.onGiven(slot, to);
    }
    draft.verdicts.push(verdict);
  }
}

/** None stands for the whole segment. */
function keysNeededBy(key: string): string[] {
  return key === markerOf(key) ? [] : [key, markerOf(key)];
}

function refusalOf(id: number, { code, message }: Failure, retry: boolean): Verdict {
  return { id, version: 0, refusal: { code, message }, retry };
}
