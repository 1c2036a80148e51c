/**
 * Decides where a cache node sends the requests that it cannot answer itself. There are three destinations:
 *
 * - the tree: one parent at a time, with failover (`parent/`);
 * - the ring: one link to every L1, chosen by the hash of the key (`ring/`);
 * - the scattered layer, for caches that live in the L1s (`scattered/`).
 *
 * A node has either the tree or the ring as its upstream, and its lease comes from there. The scattered layer takes
 * only the requests that name a scattered cache. The rest of the node is the same in every case.
 */
import type { Context } from '../context.ts';
import type { Dial } from '../host.ts';
import type { JoinRequest, View } from '../messages.ts';
import type { PendingRequest } from '../parent/pending-request.ts';
import { Uplink } from '../parent/uplink.ts';
import type { ChildIdentity, Upstream, UpstreamFactory, UpstreamListener } from '../parent/upstream.ts';
import type { NodeStatus } from '../status.ts';
import type { ScatteredLayer, ScatteredLayerFactory } from './scattered-layer.ts';

/** The parts are passed in as factories, so that an application's bundle contains neither the ring nor scattered caches. */
export interface RoutingOptions {
  /** Default: the tree. */
  readonly upstream?: UpstreamFactory | undefined;
  readonly scattered?: ScatteredLayerFactory | undefined;
  /** Present in an L1 that asks the database to add it to the view (R20). */
  readonly member?: Omit<JoinRequest, 'view' | 'scattered'> | undefined;
}

export interface RouterOptions {
  /** The addresses of the node's parents, in the order to try them. The node returns to the first when it can. */
  readonly parents: readonly string[];
  readonly keepsCopies: boolean;
  readonly routing?: RoutingOptions | undefined;
}

const routeByTree: UpstreamFactory = (...parts) => new Uplink(...parts);

export class RequestRouter {
  readonly upstream: Upstream;
  readonly scattered: ScatteredLayer | undefined;
  private view: View | undefined;

  constructor(
    context: Context,
    dial: Dial,
    options: RouterOptions,
    private readonly listener: UpstreamListener,
  ) {
    const { upstream = routeByTree, scattered } = options.routing ?? {};
    this.upstream = upstream(context, dial, options.parents, this.identityOf(options), {
      ...listener,
      onView: (view) => this.onView(view),
    });
    this.scattered = scattered?.(context, this.upstream);
  }

  submit(request: PendingRequest): void {
    const { scattered } = this;
    if (scattered && request.caches().some((cache) => scattered.caches.has(cache))) scattered.submit(request);
    else this.upstream.requests.submit(request);
  }

  tick(now: number): void {
    this.upstream.tick(now);
    this.scattered?.tick(now);
  }

  /** Gives up the lease. Every node below this one must have stopped serving first. */
  stop(): void {
    this.scattered?.stop();
    this.upstream.stop();
  }

  status(): Pick<NodeStatus, 'route' | 'view' | 'lanes'> {
    return { route: this.upstream.route, view: this.view, lanes: this.upstream.lanes };
  }

  tables(): Record<string, number> {
    return { ...this.scattered?.tables(), requests: this.upstream.requests.size };
  }

  private identityOf({ keepsCopies, routing }: RouterOptions): ChildIdentity {
    const member = routing?.member;
    if (!member) return { keeps: keepsCopies };
    const viewNumber = () => this.view?.number ?? 0;
    return {
      keeps: true,
      wantsViews: true,
      joinRequest: () => ({ ...member, view: viewNumber(), scattered: [...(this.scattered?.caches ?? [])] }),
      replicatedView: () => (this.scattered ? this.scattered.replicatedView : viewNumber()),
    };
  }

  /** A view arrives again on every new link, so only a newer one is passed on. */
  private onView(view: View): void {
    if (view.number <= (this.view?.number ?? 0)) return;
    this.view = view;
    this.listener.onView(view);
    this.scattered?.onView(view);
  }
}
