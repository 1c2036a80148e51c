import type { Context } from '../context.ts';
import type { Link, LinkHandler } from '../host.ts';
import type { Layout } from './layout.ts';
import type { Heard, Parcel } from './messages.ts';

/** Parcels that may wait for a view to arrive. Beyond them, their senders ask again. */
const MAX_EARLY_BATCHES = 64;

/** Lets in the parcels of the present view, each sender's in order. */
export class Inbox {
  private layout: Layout | undefined;
  private view = 0;
  private earlyBatches: Parcel[] = [];
  private readonly lastSerials = new Map<string, number>();
  private readonly unacknowledged = new Map<Link<Heard>, number>();
  private acknowledgeAt = 0;

  constructor(
    private readonly context: Context,
    private readonly deliver: (batch: Parcel) => void,
  ) {}

  accept(link: Link<Heard>): LinkHandler<Parcel> {
    return {
      onMessage: (batch) => {
        this.unacknowledged.set(link, batch.serial);
        this.admit(batch);
      },
      onClose: () => this.unacknowledged.delete(link),
    };
  }

  /** `layout` is absent if this node is not in the view. */
  setView(view: number, layout: Layout | undefined): void {
    this.view = view;
    this.layout = layout;
    this.lastSerials.clear();
    for (const batch of this.earlyBatches.splice(0)) this.admit(batch);
  }

  tick(): void {
    const { awakeMs, settings } = this.context;
    if (awakeMs < this.acknowledgeAt) return;
    this.acknowledgeAt = awakeMs + settings.heartbeatMs;
    for (const [link, serial] of this.unacknowledged) link.send({ serial });
    this.unacknowledged.clear();
  }

  private admit(batch: Parcel): void {
    const { from, view, serial } = batch;
    if (view > this.view && this.earlyBatches.length < MAX_EARLY_BATCHES) this.earlyBatches.push(batch);
    if (view !== this.view || !this.layout?.other(from)) return;
    if (serial <= (this.lastSerials.get(from) ?? 0)) return;
    this.lastSerials.set(from, serial);
    this.deliver(batch);
  }
}
