import type { NodeState, OperationResult } from '../api.ts';
import { byId, html, show, table } from '../dom.ts';
import { plural, visible } from '../format.ts';
import { diagramOf, elapsed } from '../sequence/diagram.ts';
import { messagesOf, participantsOf } from '../sequence/messages.ts';

export function hideSequence(): void {
  byId('sequence').hidden = true;
}

export function showSequence(title: string, { trace, path }: OperationResult, nodes: readonly NodeState[]): void {
  const messages = messagesOf(trace);
  byId('sequence').hidden = messages.length === 0;
  show(
    byId('sequence-caption'),
    `${title}: ${plural(messages.length, 'message')}, in causal order. Times are approximate.`,
  );
  const diagram = byId('sequence-diagram');
  // The arrow keys scroll a wide diagram.
  diagram.tabIndex = 0;
  show(diagram, diagramOf(messages, participantsOf(messages, path, nodes)));
  const rows = messages.map((message) => {
    const { from, to, type, details } = message;
    return [elapsed(message, messages), visible(from), visible(to), type, html('code', {}, visible(details))];
  });
  show(byId('sequence-text'), table(['After', 'From', 'To', 'Message', 'Details'], rows));
}
