/** Wrappers for the two halves of a link, which call `tap` with each message before passing it on. */
import type { Link, LinkHandler } from '@tiercache/core';

export function tapped<In>(handler: LinkHandler<In>, tap: (message: In) => void): LinkHandler<In> {
  return {
    onMessage(message) {
      tap(message);
      handler.onMessage(message);
    },
    onClose: (reason, code) => handler.onClose(reason, code),
  };
}

export function tappedLink<Out>(link: Link<Out>, tap: (message: Out) => void): Link<Out> {
  return {
    send(message) {
      tap(message);
      link.send(message);
    },
    close: (reason, code) => link.close(reason, code),
    get backlog() {
      return link.backlog;
    },
  };
}
