import { Context } from '../context.ts';
import type { Dial } from '../host.ts';
import type { View } from '../messages.ts';
import type { PendingRequest } from '../parent/pending-request.ts';
import { Uplink } from '../parent/uplink.ts';
import type { ScatteredLayer } from '../routing/scattered-layer.ts';

/**
 * Forwards an L2's requests for scattered caches to an L1. The L2's ordinary link cannot carry them, because that link
 * may fail over to the database, which does not have these caches. The gateway is therefore a second link, which keeps
 * no copies and fails over among the L1s only.
 */
export class Gateway implements ScatteredLayer {
  private readonly context: Context;
  private readonly uplink: Uplink;

  /**
   * `l1s` are the configured addresses, with the preferred one first. The members of each view are tried after them.
   */
  constructor(
    { self, host, settings, bounds }: Context,
    dial: Dial,
    private readonly l1s: readonly string[],
    readonly caches: ReadonlySet<string>,
  ) {
    this.context = new Context({ ...self, id: `${self.id}/scattered` }, host, { id: self.id, settings, bounds });
    this.uplink = new Uplink(
      this.context,
      dial,
      l1s,
      { keeps: false, wantsViews: true },
      {
        onPush: (_, ack) => ack(),
        onReset: (_, done) => done(),
        onLease: () => {},
        onView: (view) => this.onView(view),
      },
    );
  }

  submit(request: PendingRequest): void {
    this.uplink.requests.submit(request);
  }

  onView({ members }: View): void {
    this.uplink.setParents([...this.l1s, ...members.map(({ address }) => address)]);
  }

  tick(): void {
    this.uplink.tick(this.context.tick());
  }

  stop(): void {
    this.uplink.stop();
  }

  tables(): Record<string, number> {
    return { scatteredRequests: this.uplink.requests.size };
  }
}
