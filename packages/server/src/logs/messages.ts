/** Logs each message on a link. Below debug level the links are handed over untouched, so this costs nothing. */
import { type Accept, type Dial, describeMessage, type Link, type Message } from '@tiercache/core';
import type { Log } from './logger.ts';

export function loggedDial(dial: Dial, log: Log, nameOfAddress: (address: string) => string): Dial {
  if (!log.shows('debug')) return dial;
  return (address, handler) => {
    const peer = nameOfAddress(address);
    const link = dial(address, {
      onMessage(message) {
        logMessage(log, 'recv', peer, message);
        handler.onMessage(message);
      },
      onClose: (reason) => handler.onClose(reason),
    });
    return loggedLink(link, log, () => peer);
  };
}

export function loggedAccept(accept: Accept, log: Log): Accept {
  if (!log.shows('debug')) return accept;
  return (link) => {
    let peer = 'a peer';
    const handler = accept(loggedLink(link, log, () => peer));
    return {
      onMessage(message) {
        if (message.type === 'hello') peer = message.id.slice(0, 64);
        logMessage(log, 'recv', peer, message);
        handler.onMessage(message);
      },
      onClose: (reason) => handler.onClose(reason),
    };
  };
}

function loggedLink<Out extends Message>(link: Link<Out>, log: Log, peer: () => string): Link<Out> {
  return {
    send(message) {
      logMessage(log, 'send', peer(), message);
      link.send(message);
    },
    close: (reason) => link.close(reason),
    get backlog() {
      return link.backlog;
    },
  };
}

function logMessage(log: Log, action: 'send' | 'recv', peer: string, message: Message): void {
  const level = message.type === 'heartbeat' || message.type === 'grant' ? 'trace' : 'debug';
  if (!log.shows(level)) return;
  const { type, details } = describeMessage(message);
  log.write(level, { action, type, peer, message: details });
}
