import type { NodeState, Outcome } from '../api.ts';
import { TIERS } from '../format.ts';

export type Message = Outcome['trace'][number];

/** How a node names the sender of a unary call, which here is the console. */
const CALLER = '(caller)';

/** Each message once: as its sender saw it, or as its receiver did if the sender was not traced. */
export function messagesOf(trace: readonly Message[]): Message[] {
  const identify = ({ from, to, type, details }: Message) => JSON.stringify([from, to, type, details]);
  const sent = new Set(trace.filter(({ node, from }) => node === from).map(identify));
  return trace.filter((event) => event.node === event.from || !sent.has(identify(event)));
}

/** The request's way up to the database, then the other holders from the top down: all reads from left to right. */
export function partiesOf(
  messages: readonly Message[],
  path: readonly string[],
  nodes: readonly NodeState[],
): string[] {
  const depthOf = (id: string) => TIERS.indexOf(nodes.find((node) => node.id === id)?.role ?? 'client');
  const all = messages.flatMap(({ from, to }) => [from, to]).sort((a, b) => depthOf(a) - depthOf(b));
  const way = [CALLER, ...path].filter((id) => all.includes(id));
  return [...new Set([...way, ...all])];
}
