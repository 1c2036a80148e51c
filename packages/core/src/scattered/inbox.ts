import type { Context } from '../context.ts';
import type { Link, LinkHandler } from '../host.ts';
import type { Layout } from './layout.ts';
import type { Heard, Parcel } from './messages.ts';

/** Parcels that may wait for a view to arrive. Beyond them, their senders ask again. */
const MAX_EARLY = 64;

/** Lets in the parcels of the present view, each sender's in order. */
export class Inbox {
  private layout: Layout | undefined;
  private view = 0;
  private early: Parcel[] = [];
  private readonly serials = new Map<string, number>();
  private readonly unanswered = new Map<Link<Heard>, number>();
  private answerAt = 0;

  constructor(
    private readonly context: Context,
    private readonly deliver: (parcel: Parcel) => void,
  ) {}

  accept(link: Link<Heard>): LinkHandler<Parcel> {
    return {
      onMessage: (parcel) => {
        this.unanswered.set(link, parcel.serial);
        this.admit(parcel);
      },
      onClose: () => this.unanswered.delete(link),
    };
  }

  /** `layout` is absent if this node is not in the view. */
  setView(view: number, layout: Layout | undefined): void {
    this.view = view;
    this.layout = layout;
    this.serials.clear();
    for (const parcel of this.early.splice(0)) this.admit(parcel);
  }

  tick(): void {
    const { awakeMs, settings } = this.context;
    if (awakeMs < this.answerAt) return;
    this.answerAt = awakeMs + settings.heartbeatMs;
    for (const [link, serial] of this.unanswered) link.send({ serial });
    this.unanswered.clear();
  }

  private admit(parcel: Parcel): void {
    const { from, view, serial } = parcel;
    if (view > this.view && this.early.length < MAX_EARLY) this.early.push(parcel);
    if (view !== this.view || !this.layout?.other(from)) return;
    if (serial <= (this.serials.get(from) ?? 0)) return;
    this.serials.set(from, serial);
    this.deliver(parcel);
  }
}
