import type { Context } from '../context.ts';
import type { Link, LinkHandler } from '../host.ts';
import type { Layout } from './layout.ts';
import type { PeerAck, PeerBatch } from './messages.ts';

/**
 * How many batches may wait for this node to receive their view. Further ones are dropped, and their senders ask again.
 */
const MAX_EARLY_BATCHES = 64;

/**
 * Filters the batches from other L1s. It delivers only those that a member sent in the current view, in the order in
 * which that member sent them. A batch of an earlier view is dropped, and a batch of a later view waits for that view.
 * State transfer relies on this: once a member has moved to a view, no copy from an older primary can reach its store.
 */
export class Inbox {
  private layout: Layout | undefined;
  private view = 0;
  private earlyBatches: PeerBatch[] = [];
  /** The serial of the last batch delivered from each member. */
  private readonly lastSerials = new Map<string, number>();
  /** The latest serial received on each link since the last acknowledgement, which is sent once per heartbeat. */
  private readonly unacknowledged = new Map<Link<PeerAck>, number>();
  private acknowledgeAt = 0;

  constructor(
    private readonly context: Context,
    private readonly deliver: (batch: PeerBatch) => void,
  ) {}

  accept(link: Link<PeerAck>): LinkHandler<PeerBatch> {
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

  private admit(batch: PeerBatch): void {
    const { from, view, serial } = batch;
    if (view > this.view && this.earlyBatches.length < MAX_EARLY_BATCHES) this.earlyBatches.push(batch);
    if (view !== this.view || !this.layout?.other(from)) return;
    if (serial <= (this.lastSerials.get(from) ?? 0)) return;
    this.lastSerials.set(from, serial);
    this.deliver(batch);
  }
}
