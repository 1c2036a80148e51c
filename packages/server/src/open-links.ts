import type { Accept, CloseCode } from '@tiercache/core';

/**
 * Tracks the links from children, so that a deposed database node can close them all while its process keeps running.
 */
export class OpenLinks {
  readonly #links = new Set<Parameters<Accept>[0]>();

  track(accept: Accept): Accept {
    return (link) => {
      this.#links.add(link);
      const handler = accept({
        send: (message) => link.send(message),
        close: (reason, code) => {
          this.#links.delete(link);
          link.close(reason, code);
        },
        get backlog() {
          return link.backlog;
        },
      });
      return {
        onMessage: (message) => handler.onMessage(message),
        onClose: (reason, code) => {
          this.#links.delete(link);
          handler.onClose(reason, code);
        },
      };
    };
  }

  closeAll(reason: string, code?: CloseCode): void {
    for (const link of this.#links) link.close(reason, code);
    this.#links.clear();
  }
}
