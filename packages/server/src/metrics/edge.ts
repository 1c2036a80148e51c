/** Where messages enter and leave a node, and so where they are timed and traced. The core knows of neither. */
import type { Accept, Dial, DownMessage, Heard, Link, LinkHandler, Message, Parcel, UpMessage } from '@tiercache/core';
import { type AcceptOf, type DialOf, PEERS, TREE } from '../dialects.ts';
import { tapped, tappedLink } from '../taps.ts';
import { bearingOfMessage, bearingOfParcel, type Direction, Traces } from '../trace.ts';
import { Meters, Stopwatches } from './meters.ts';

const UNNAMED = 'a peer';

export class Edge {
  readonly meters = new Meters();
  readonly traces: Traces;
  #links = 0;

  /** `ids` are by address. An L1 that is not among them is named by the first view that has it. */
  constructor(
    self: string,
    private readonly ids: Map<string, string>,
  ) {
    this.traces = new Traces(self);
  }

  accept(link: Link<DownMessage>, core: { accept: Accept }): LinkHandler<UpMessage> {
    const { traces, meters } = this;
    const scope = ++this.#links;
    const stopwatches = new Stopwatches(meters);
    let peer = UNNAMED;
    meters.childLinks.add(link);
    const handler = core.accept({
      send: (message) => {
        stopwatches.onSent(message);
        if (traces.size > 0) this.see('sent', peer, scope, message);
        link.send(message);
      },
      close: (reason, code) => {
        meters.childLinks.delete(link);
        link.close(reason, code);
      },
      get backlog() {
        return link.backlog;
      },
    });
    return {
      onMessage: (message) => {
        if (message.type === 'hello') peer = message.id;
        stopwatches.onReceived(message);
        if (traces.size > 0) this.see('received', peer, scope, message);
        handler.onMessage(message);
      },
      onClose: (reason, code) => {
        meters.childLinks.delete(link);
        handler.onClose(reason, code);
      },
    };
  }

  wrapDial(dial: Dial): Dial {
    const { traces } = this;
    return (address, handler) => {
      const scope = ++this.#links;
      const see = (direction: Direction, message: Message) =>
        this.see(direction, this.#nameOf(address), scope, message);
      const link = dial(
        address,
        tapped(handler, (message) => {
          if (message.type === 'view') for (const member of message.members) this.ids.set(member.address, member.id);
          if (traces.size > 0) see('received', message);
        }),
      );
      return tappedLink(link, (message) => traces.size > 0 && see('sent', message));
    };
  }

  acceptPeer(link: Link<Heard>, core: { accept: AcceptOf<Parcel, Heard> }): LinkHandler<Parcel> {
    return tapped(core.accept(link), (parcel) => this.#seeParcel('received', parcel.from, parcel));
  }

  wrapDialPeer(dial: DialOf<Heard, Parcel>): DialOf<Heard, Parcel> {
    return (address, handler) =>
      tappedLink(dial(address, handler), (parcel) => this.#seeParcel('sent', this.#nameOf(address), parcel));
  }

  see(direction: Direction, peer: string, scope: number, message: Message): void {
    this.traces.see({ direction, peer, scope, ...bearingOfMessage(message), describe: () => TREE.describe(message) });
  }

  /** An L1 answers on a link of its own, so the scope is the peer. */
  #seeParcel(direction: Direction, peer: string, parcel: Parcel): void {
    if (this.traces.size === 0) return;
    const describe = () => PEERS.describe(parcel);
    this.traces.see({ direction, peer, scope: `peer ${peer}`, ...bearingOfParcel(parcel), describe });
  }

  #nameOf(address: string): string {
    return this.ids.get(address) ?? address;
  }
}
