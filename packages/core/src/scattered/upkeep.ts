import type { Context } from '../context.ts';
import type { Layout } from './layout.ts';
import type { Mark } from './messages.ts';
import { PARCEL_BYTES, type Post } from './post.ts';
import type { Shelf, Slot } from './shelf.ts';

interface Waiter {
  readonly stamp: number;
  readonly done: () => void;
}

/**
 * A primary's work under one view to bring each of its keys to exactly two copies: it finds a backup for a key that has
 * none, then drops the older copies, and last of all a tombstone that has nothing left to say.
 */
export class Upkeep {
  private readonly due = new Set<Slot>();
  /** Slots that wait for an answer, with when to ask again. Earliest first, in `awakeMs`. */
  private readonly asked = new Map<Slot, number>();
  /** Slots that an earlier view has left with one copy. */
  private readonly exposed = new Set<Slot>();
  private readonly waiters = new Map<Slot, Waiter[]>();
  private readonly unsent = new Set<Slot>();

  constructor(
    private readonly context: Context,
    private readonly layout: Layout,
    private readonly shelf: Shelf,
    private readonly post: Post,
  ) {}

  get size(): number {
    return this.due.size + this.asked.size;
  }

  get restored(): boolean {
    return this.exposed.size === 0;
  }

  /** Whether the slot's state would outlive this node. A member that is alone can do no better than it has. */
  isSafe(slot: Slot): boolean {
    return slot.backup !== undefined || !this.layout.next;
  }

  /** For a slot that comes from an earlier view. */
  inherit(slot: Slot): void {
    if (!this.isSafe(slot)) this.exposed.add(slot);
    if (!this.isSafe(slot) || slot.holders.length > 1 || isSpent(slot)) this.consider(slot);
  }

  consider(slot: Slot): void {
    this.asked.delete(slot);
    this.due.add(slot);
  }

  /** The slot goes to a member along with a verdict. */
  onGiven(slot: Slot, to: string): void {
    slot.addHolder(to);
    this.due.delete(slot);
    if (!this.asked.has(slot)) this.await(slot);
  }

  /** Calls `done` once another member has the slot's present state, or a later one. */
  backUp(slot: Slot, done: () => void): void {
    const waiters = this.waiters.get(slot) ?? [];
    waiters.push({ stamp: slot.item.stamp, done });
    this.waiters.set(slot, waiters);
    this.unsent.add(slot);
    this.post.flushSoon();
  }

  /** The backups ride with a write that is going out anyway, or else go to the next member. */
  onFlush(): void {
    const to = this.unsent.size > 0 ? (this.post.callee() ?? this.layout.next?.id) : undefined;
    if (to !== undefined) for (const slot of this.unsent) this.push(slot, to);
    this.unsent.clear();
  }

  onKept(from: string, { segment, key, stamp }: Mark): void {
    const slot = this.shelf.slot(segment, key);
    if (!slot) return;
    this.exposed.delete(slot);
    if (stamp === slot.item.stamp && slot.backup === undefined) {
      slot.backup = from;
      this.consider(slot);
    }
    const waiters = this.waiters.get(slot);
    if (!waiters) return;
    const later = waiters.filter((waiter) => waiter.stamp > stamp);
    if (later.length > 0) this.waiters.set(slot, later);
    else this.waiters.delete(slot);
    for (const waiter of waiters) if (waiter.stamp <= stamp) waiter.done();
  }

  onDropped(from: string, { segment, key, stamp }: Mark): void {
    const slot = this.shelf.slot(segment, key);
    // After another write, the member may have been given that one.
    if (slot?.item.stamp !== stamp) return;
    slot.holders = slot.holders.filter((id) => id !== from);
    if (slot.holders.every((id) => id === slot.backup)) this.consider(slot);
  }

  tick(): void {
    const { awakeMs, bounds } = this.context;
    for (const [slot, at] of this.asked) {
      if (awakeMs < at) break;
      this.consider(slot);
    }
    const { next } = this.layout;
    let steps = 4 * bounds.chunkKeys;
    for (const slot of this.due) {
      if (--steps < 0 || (next && this.post.backlog(next.id) > 4 * PARCEL_BYTES)) break;
      this.due.delete(slot);
      if (this.isSafe(slot)) {
        this.tidy(slot);
      } else if (next) {
        this.context.counters.copiesRestored++;
        this.push(slot, next.id);
      }
    }
  }

  /** A tombstone's backup goes only after every older copy, or a crash here would bring the key back. */
  private tidy(slot: Slot): void {
    const { segment, key, stamp } = slot.item;
    const older = slot.holders.filter((id) => id !== slot.backup);
    const going = older.length === 0 && isSpent(slot) ? slot.holders : older;
    for (const id of going) this.post.lazilyTo(id, key.length).drops.push({ segment, key, stamp });
    if (going.length > 0) this.await(slot);
    else if (isSpent(slot) && this.shelf.slot(segment, key) === slot) this.shelf.remove(slot);
  }

  private push(slot: Slot, to: string): void {
    const draft = this.post.to(to, 0);
    draft.addItem(slot.item);
    draft.urgent ||= this.waiters.has(slot);
    this.onGiven(slot, to);
  }

  private await(slot: Slot): void {
    this.asked.set(slot, this.context.awakeMs + this.context.settings.suspectAfterMs);
  }
}

export function isSpent({ item }: Slot): boolean {
  return item.entry.kind === 'missing' && item.receipts.length === 0;
}
