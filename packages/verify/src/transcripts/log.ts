import {
  cacheOf,
  DEFAULT_CACHE,
  describeMessage,
  type Key,
  type Message,
  type NodeEvent,
  nameOf,
  type Value,
} from '@tiercache/core';

interface Row {
  readonly at: number;
  /** The nodes that a message passed, or the one node that a note is about. */
  readonly nodes: string[];
  readonly text: string;
  /** When the message reached the last of `nodes`. */
  reachedAt?: number;
}

/** What happens, as the rows beneath a command. Times are milliseconds since the tree came up. */
export class TranscriptLog {
  /** Types of message and of event. */
  readonly hidden = new Set(['hello', 'welcome', 'heartbeat', 'grant', 'child-joined', 'dial-failed']);
  private readonly rows: Row[] = [];

  constructor(private readonly now: () => number) {}

  note(node: string, text: string): void {
    this.rows.push({ at: this.now(), nodes: [node], text });
  }

  event(node: string, event: NodeEvent): void {
    if (!this.hidden.has(event.type)) this.note(node, `(${describeEvent(event)})`);
  }

  /**
   * A message that a node passed on at once and unchanged extends the row by which it came. It does not if a later row
   * has reached the receiver already, so messages are always listed in the order in which each node got them.
   */
  message(from: string, to: string, message: Message, sentAt: number): void {
    if (this.hidden.has(message.type)) return;
    const { type, details } = describeMessage(message);
    const text = `${type} ${simplify(details)}`.trim();
    const at = this.now();
    const lastAtReceiver = this.rows.findLastIndex(({ nodes }) => nodes.at(-1) === to || nodes.includes(to, 1));
    const row = this.rows
      .slice(lastAtReceiver + 1)
      .find((each) => each.text === text && each.reachedAt === sentAt && each.nodes.at(-1) === from);
    if (row) {
      row.nodes.push(to);
      row.reachedAt = at;
    } else {
      this.rows.push({ at, nodes: [from, to], text, reachedAt: at });
    }
  }

  /** The rows since the last call. */
  take(): string[] {
    return this.rows.splice(0).map(({ at, nodes, text }) => {
      return `  ${String(Math.round(at)).padStart(5)}  ${nodes.join(' > ').padEnd(25)}  ${text}`;
    });
  }
}

/** A value as a transcript spells it. */
export function formatValue({ kind, data }: Value): string {
  if (kind === 'missing') return 'missing';
  return /^(.)\1{9,}$/.test(data) ? `${data[0]}*${data.length}` : data;
}

export function formatKey(key: Key): string {
  return cacheOf(key) === DEFAULT_CACHE ? nameOf(key) : key;
}

/** Leaves out request ids, which differ on every link, and what is the same in every transcript. */
function simplify(details: string): string {
  return details
    .replace(/^#\d+ ?/, '')
    .replaceAll(`${DEFAULT_CACHE}/`, '')
    .replace(/"([\w:/-]+)"/g, (_quoted, data: string) => formatValue({ kind: 'text', data }));
}

function describeEvent(event: NodeEvent): string {
  switch (event.type) {
    case 'attached':
      return `attached to ${event.parent.id}`;
    case 'detached':
      return `detached from ${event.address}: ${event.reason}`;
    case 'dial-failed':
      return `cannot use ${event.address}: ${event.reason}`;
    case 'child-joined':
      return `${event.child.id} joined`;
    case 'child-left':
      return `${event.child?.id ?? 'a child'} left: ${event.reason}`;
    case 'holder-outwaited':
      return `${event.child.id} ran out of lease after ${Math.round(event.waitedMs)}ms`;
    case 'slow-revoke':
      return `${event.child.id} answered after ${Math.round(event.waitedMs)}ms`;
    case 'feed-lapsed':
      return `the feed has lapsed: ${event.reason}`;
    case 'feed-current':
      return 'the feed is current';
    case 'view':
      return `view ${event.number}: ${event.members.join(' ')}`;
    case 'possible-loss':
      return `keys may be lost with ${event.lost.join(' ') || 'an earlier view'}`;
    case 'rerouted':
      return `lanes are ${event.lanes.join(' ')}, moved keys: ${event.movedKeys}`;
    case 'store-failed':
      return `store failed: ${event.message}`;
  }
}
