import type { Accept } from '@tiercache/core';

/** The links that children have made, so that the end of a life can end them while the process goes on. */
export class OpenLinks {
  readonly #links = new Set<Parameters<Accept>[0]>();

  track(accept: Accept): Accept {
    return (link) => {
      this.#links.add(link);
      const handler = accept({
        send: (message) => link.send(message),
        close: (reason) => {
          this.#links.delete(link);
          link.close(reason);
        },
        get backlog() {
          return link.backlog;
        },
      });
      return {
        onMessage: (message) => handler.onMessage(message),
        onClose: (reason) => {
          this.#links.delete(link);
          handler.onClose(reason);
        },
      };
    };
  }

  closeAll(reason: string): void {
    for (const link of this.#links) link.close(reason);
    this.#links.clear();
  }
}
