import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Reply, Written } from '../messages.ts';
import { refuseWrite, type SyncOutcome } from '../outcomes.ts';
import { type ControlContent, PendingControl, PendingRead, type PendingRequest } from '../parent/pending-request.ts';
import { Flight, type LegListener } from './flight.ts';
import type { Lane } from './lane.ts';
import { Precedence } from './precedence.ts';
import type { Routing } from './routing.ts';

/** A `sync` on every lane at once. */
interface Sweep {
  readonly errand: ControlContent;
  readonly deadline: number;
  readonly done: (outcome: SyncOutcome) => void;
  tickets: PendingControl[];
}

/** An L2's requests to its ring. Each takes its key's lane, and follows the key when that changes (R21). */
export class RingRequests implements LegListener {
  private readonly flights = new Set<Flight>();
  private readonly sweeps = new Set<Sweep>();
  private readonly precedence = new Precedence();
  private bytes = 0;

  constructor(
    private readonly context: Context,
    private routing: Routing,
    private readonly outage: () => Failure,
  ) {}

  get size(): number {
    return this.flights.size + this.sweeps.size;
  }

  submit(ticket: PendingRequest): void {
    const { bounds, counters, self } = this.context;
    if (this.size >= bounds.requests || this.bytes + ticket.bytes > bounds.writeBytes) {
      counters.overloads++;
      ticket.refuse(failure('OVERLOADED', `${self.id} has too many requests in flight`));
    } else if (ticket instanceof PendingControl && ticket.content.type === 'sync') {
      this.sweep(ticket.content, ticket.deadline, (outcome) => ticket.acceptReply({ ...outcome, id: 0 }));
    } else {
      const flight = new Flight(ticket);
      this.flights.add(flight);
      this.bytes += ticket.bytes;
      if (this.precedence.join(flight)) this.launch(flight);
    }
  }

  keysBeingWritten(): Set<Key> {
    const keys = new Set<Key>();
    for (const { write } of this.flights) for (const { key } of write?.mutations ?? []) keys.add(key);
    return keys;
  }

  /** Sends again, in order, what has changed lanes, and what was on a lane whose lease is cancelled. */
  reroute(routing: Routing, reset: Lane | undefined): void {
    this.routing = routing;
    for (const flight of [...this.flights]) {
      const { lane, leg, routingKey } = flight;
      if (!lane || (lane !== reset && lane === routing.laneOf(routingKey))) continue;
      if (leg) this.context.counters.requestsResent++;
      lane.remove(flight);
      this.launch(flight);
    }
    for (const sweep of [...this.sweeps]) this.spread(sweep);
  }

  /** A lane watches the deadlines of what it has sent. */
  tick(now: number): void {
    for (const flight of this.flights)
      if (!flight.leg && now >= flight.ticket.deadline) this.onRefused(flight, this.outage());
  }

  onReply(flight: Flight, lane: Lane, reply: Reply): boolean {
    const { ticket } = flight;
    const named = 'keep' in reply ? { ...reply, via: lane.id } : reply;
    if (named.type === 'written' && flight.write && (flight.wide || !named.noSideEffects)) {
      this.onWideWrite(flight, lane, named);
    } else if (named.type === 'value' && named.nonCanonicalKey && named.entry && ticket instanceof PendingRead) {
      // The entry's own spelling takes another lane, where the update to this value may still be under way (G5).
      this.answerAfterSweep(ticket, named, (reason) => reason);
    } else if (!ticket.acceptReply(named)) {
      return false;
    }
    this.land(flight);
    return true;
  }

  onRefused(flight: Flight, reason: Failure): void {
    flight.ticket.refuse(reason);
    this.land(flight);
  }

  /**
   * The write has changed keys of other lanes, so its reply fills no cache. Unless it froze their copies, its client
   * must not hear of it before their updates have arrived (G5).
   */
  private onWideWrite({ ticket, write, keys }: Flight, lane: Lane, reply: Written): void {
    if (reply.keep) lane.addStrays(keys);
    const unkept = { ...reply, keep: false };
    if (write?.critical) ticket.acceptReply(unkept);
    else this.answerAfterSweep(ticket, unkept, (reason) => refuseWrite(true, reason));
  }

  private answerAfterSweep(ticket: PendingRequest, reply: Reply, failureOf: (reason: Failure) => Failure): void {
    this.context.counters.laneSweeps++;
    this.sweep({ type: 'sync', opening: true }, ticket.deadline, (outcome) =>
      outcome.type === 'synced' ? ticket.acceptReply(reply) : ticket.refuse(failureOf(outcome)),
    );
  }

  private launch(flight: Flight): void {
    this.routing.laneOf(flight.routingKey)?.add(flight);
  }

  private land(flight: Flight): void {
    flight.lane?.remove(flight);
    if (!this.flights.delete(flight)) return;
    this.bytes -= flight.ticket.bytes;
    for (const next of this.precedence.leave(flight)) this.launch(next);
  }

  private sweep(errand: ControlContent, deadline: number, done: Sweep['done']): void {
    const sweep: Sweep = { errand, deadline, done, tickets: [] };
    this.sweeps.add(sweep);
    this.spread(sweep);
  }

  private spread(sweep: Sweep): void {
    const { lanes } = this.routing;
    for (const ticket of sweep.tickets) ticket.abandon();
    const tickets: PendingControl[] = [];
    sweep.tickets = tickets;
    let waiting = lanes.length;
    for (const lane of lanes) {
      const ticket = new PendingControl(sweep.errand, sweep.deadline, (outcome) => {
        if (sweep.tickets !== tickets || outcome.type === 'claimed') return;
        if ((outcome.type === 'failure' || --waiting === 0) && this.sweeps.delete(sweep)) sweep.done(outcome);
      });
      tickets.push(ticket);
      lane.uplink.requests.submit(ticket);
    }
  }
}
