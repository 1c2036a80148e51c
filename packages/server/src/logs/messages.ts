/**
 * Logs each message on a link. If debug lines are not shown, the links are not wrapped at all, so this costs nothing.
 */
import type { AcceptOf, DialOf, LinkProtocol } from '../link-protocols.ts';
import { tapped, tappedLink } from '../taps.ts';
import type { Log } from './logger.ts';

export class MessageLog<M> {
  constructor(
    private readonly log: Log,
    private readonly protocol: LinkProtocol<M>,
  ) {}

  wrapDial<In extends M, Out extends M>(
    dial: DialOf<In, Out>,
    nameOfAddress: (address: string) => string,
  ): DialOf<In, Out> {
    if (!this.log.shows('debug')) return dial;
    return (address, handler) => {
      const peer = nameOfAddress(address);
      const receiving = tapped(handler, (message) => this.#write('recv', peer, message));
      return tappedLink(dial(address, receiving), (message) => this.#write('send', peer, message));
    };
  }

  wrapAccept<In extends M, Out extends M>(accept: AcceptOf<In, Out>): AcceptOf<In, Out> {
    if (!this.log.shows('debug')) return accept;
    return (link) => {
      let peer = 'a peer';
      const handler = accept(tappedLink(link, (message) => this.#write('send', peer, message)));
      return tapped(handler, (message) => {
        peer = this.protocol.senderOf(message)?.slice(0, 64) ?? peer;
        this.#write('recv', peer, message);
      });
    };
  }

  #write(action: 'send' | 'recv', peer: string, message: M): void {
    const level = this.protocol.isRoutine(message) ? 'trace' : 'debug';
    if (!this.log.shows(level)) return;
    const { type, details } = this.protocol.describe(message);
    this.log.write(level, { action, type, peer, message: details });
  }
}
