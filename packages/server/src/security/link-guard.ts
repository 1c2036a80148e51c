/**
 * Stands between a client's link and the core. Only the node that a client dials knows its token: from there up, its
 * requests travel on the links of nodes, which are trusted and have no guard.
 */
import {
  type Accept,
  type CloseCode,
  type DownMessage,
  failure,
  type Hello,
  type Link,
  type LinkHandler,
  type Request,
  refuseWrite,
  TiercacheError,
  type UpMessage,
} from '@tiercache/core';
import type { Principal } from './principal.ts';
import { authorize } from './requests.ts';

export function guardLink(principal: Principal, link: Link<DownMessage>, accept: Accept): LinkHandler<UpMessage> {
  if (principal.has('node')) return accept(link);
  return new LinkGuard(principal, link, accept(principal.limited ? hidingOtherCaches(principal, link) : link));
}

class LinkGuard implements LinkHandler<UpMessage> {
  constructor(
    private readonly principal: Principal,
    private readonly link: Link<DownMessage>,
    private readonly core: LinkHandler<UpMessage>,
  ) {}

  onMessage(message: UpMessage): void {
    switch (message.type) {
      case 'hello':
        this.onHello(message);
        break;
      case 'heartbeat':
      case 'ack':
      case 'release':
      case 'goodbye':
        this.core.onMessage(message);
        break;
      default:
        this.onRequest(message);
    }
  }

  onClose(reason: string, code?: CloseCode): void {
    this.core.onClose(reason, code);
  }

  private onHello(hello: Hello): void {
    if (hello.role !== 'client' || hello.joinRequest || hello.wantsViews) {
      // Older clients ignore the close code, and recognize a refusal by this prefix.
      const reason = `FORBIDDEN: ${this.principal.refusal('lacks the role node, so it links only as a client').message}`;
      this.link.close(reason, 'FORBIDDEN');
      this.core.onClose(reason, 'FORBIDDEN');
      return;
    }
    // A writer that keeps copies becomes a holder, and would be sent what others write to its keys.
    const keeps = hello.keeps && this.principal.has('read');
    this.core.onMessage({ ...hello, id: this.scopedId(hello.id), keeps });
  }

  private onRequest(request: Request): void {
    try {
      authorize(this.principal, request);
    } catch (error) {
      if (!(error instanceof TiercacheError)) throw error;
      // Another node, with an older cluster file, may have let the first sending through (R11).
      const mayHaveDuplicate = request.type === 'write' && request.retry;
      this.link.send({ ...refuseWrite(mayHaveDuplicate, failure(error.code, error.message)), id: request.id });
      return;
    }
    const isAnonymous = request.type === 'read' || request.type === 'sync';
    this.core.onMessage(isAnonymous ? request : { ...request, client: this.scopedId(request.client) });
  }

  /** Neither a node's id nor a token's name has a slash, so no other token's client, and no node, has this id. */
  private scopedId(id: string): string {
    return `${this.principal.name}/${id}`;
  }
}

/** Leaves out the names of the caches that the token may not use. */
function hidingOtherCaches(principal: Principal, link: Link<DownMessage>): Link<DownMessage> {
  return {
    send(message) {
      if (message.type === 'failure') link.send({ ...message, message: principal.visibleMessageOf(message) });
      else if (message.type !== 'welcome') link.send(message);
      else link.send({ ...message, idle: message.idle.filter(({ cache }) => principal.mayUse(cache)) });
    },
    close: (reason, code) => link.close(reason, code),
    get backlog() {
      return link.backlog;
    },
  };
}
