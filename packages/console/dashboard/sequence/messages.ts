import type { NodeState, OperationResult } from '../api.ts';
import { TIERS } from '../format.ts';

export type TracedMessage = OperationResult['trace'][number];

/** How a node names the sender of a unary call, which here is the console. */
const CALLER = '(caller)';

/**
 * Turns trace events into a list of messages in causal order.
 *
 * A message is usually traced twice, by its sender and by its receiver. The sender's event is used, or the receiver's
 * if the sender was not traced. Timestamps cannot give the order, because clocks differ by more than a hop takes, even
 * on one host. Instead, each node's events keep their order, and no message is received before it is sent. A timestamp
 * that would then run backward is raised to that of the message before it.
 */
export function messagesOf(trace: readonly TracedMessage[]): TracedMessage[] {
  const waiting = trace.map((event) => {
    const { node, from, to, type, details } = event;
    return { event, id: JSON.stringify([from, to, type, details]), isSending: node === from };
  });
  const sent = new Set(waiting.filter(({ isSending }) => isSending).map(({ id }) => id));
  const drawn = new Set<string>();
  const messages: TracedMessage[] = [];
  for (;;) {
    const blocked = new Set<string>();
    const ready = waiting.findIndex(({ event, id, isSending }) => {
      if (!isSending && sent.has(id) && !drawn.has(id)) blocked.add(event.node);
      return !blocked.has(event.node);
    });
    const [next] = waiting.splice(Math.max(ready, 0), 1);
    if (!next) return messages;
    if (!next.isSending && sent.has(next.id)) continue;
    drawn.add(next.id);
    messages.push({ ...next.event, time: Math.max(next.event.time, messages.at(-1)?.time ?? 0) });
  }
}

/** Orders the diagram's columns: the request's path up to the database, then the other nodes from the top down. */
export function participantsOf(
  messages: readonly TracedMessage[],
  path: readonly string[],
  nodes: readonly NodeState[],
): string[] {
  const depthOf = (id: string) => TIERS.indexOf(nodes.find((node) => node.id === id)?.role ?? 'client');
  const all = messages.flatMap(({ from, to }) => [from, to]).sort((a, b) => depthOf(a) - depthOf(b));
  const way = [CALLER, ...path].filter((id) => all.includes(id));
  return [...new Set([...way, ...all])];
}
