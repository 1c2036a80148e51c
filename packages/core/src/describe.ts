/** Messages as text, for logs and transcripts. */
import type { Entry, Key, Mutation, Value } from './entry.ts';
import type { Message, Write } from './messages.ts';

/** Characters that a terminal would act on: control characters, line separators, and changes of text direction. */
const CONTROL_CHARACTERS = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** Makes text from elsewhere safe to print: nothing in the result can move the cursor or reorder a line. */
export function escapeControlCharacters(text: string): string {
  return text.replace(CONTROL_CHARACTERS, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Quotes text so that it is safe to print, and cuts it short after `max` characters. */
export function quote(text: string, max = 80): string {
  return escapeControlCharacters(JSON.stringify(text.slice(0, max))) + (text.length > max ? '...' : '');
}

export function describeMessage(message: Message): { type: string; details: string } {
  const critical = (message.type === 'read' || message.type === 'write') && message.critical;
  const details = detailsOf(message).filter(Boolean).join(' ');
  return { type: critical ? `crit-${message.type}` : message.type, details };
}

function detailsOf(m: Message): (string | false)[] {
  switch (m.type) {
    case 'hello':
      return [quote(m.id), m.role, !m.keeps && 'keeps-nothing'];
    case 'grant':
      return [`${m.durationMs}ms`];
    case 'read':
      return [
        `#${m.id}`,
        quote(m.key),
        m.minVersion > 0 && `min=v${m.minVersion}`,
        m.haveVersion > 0 && `have=v${m.haveVersion}`,
      ];
    case 'write':
      return [
        `#${m.id}`,
        few(m.mutations, showMutation),
        ...showPurpose(m),
        `seq=${m.seq}`,
        m.retry && 'retry',
        m.noWait && 'no-wait',
      ];
    case 'value':
      return [`#${m.id}`, m.entry ? showEntry(m.entry) : 'unchanged', `from=${m.source}`, !m.keep && 'no-keep'];
    case 'written':
      return [`#${m.id}`, `v${m.version}`, !m.keep && 'no-keep'];
    case 'claim':
      return [`#${m.id}`, quote(m.key), showDependencies(m.dependsOn), `seq=${m.seq}`];
    case 'claimed':
      return [`#${m.id}`, m.granted ? `token=${m.version}` : `present v${m.version}`];
    case 'hold':
      return [`#${m.id}`, m.end ? 'end' : 'renew', `seq=${m.seq}`, m.error !== undefined && quote(m.error)];
    case 'failure':
      return [`#${m.id}`, m.code, quote(m.message, 200)];
    case 'update':
      return [quote(m.key), showEntry(m.entry), ...m.earlier.map((each) => `after ${showEntry(each)}`)];
    case 'revoke':
      return [`#${m.id}`, showKeys(m.keys)];
    case 'release':
    case 'thaw':
    case 'invalidate':
      return [showKeys(m.keys)];
    case 'sync':
    case 'synced':
    case 'prepared':
    case 'busy':
    case 'ack':
    case 'reset':
      return [`#${m.id}`];
    case 'view':
      return [`${m.number}`, ...m.members.map(({ id }) => quote(id))];
    case 'welcome':
    case 'heartbeat':
    case 'goodbye':
    case 'leave':
      return [];
  }
}

function showValue({ kind, data }: Value): string {
  if (kind === 'missing') return 'missing';
  return kind !== 'bytes' && /^[ -~]{0,40}$/.test(data) ? quote(data) : `(${kind}, ${data.length} bytes)`;
}

function showEntry(entry: Entry): string {
  return `${showValue(entry)} v${entry.version}`;
}

function showMutation(mutation: Mutation): string {
  const condition = mutation.ifVersion === undefined ? '' : ` if=v${mutation.ifVersion}`;
  const { ttlMs, tags } = mutation;
  const parts = [
    `${quote(mutation.key)}=${showValue(mutation)}${condition}`,
    ttlMs !== undefined && `ttl=${ttlMs}ms`,
    tags?.group !== undefined && `group=${quote(tags.group)}`,
    showDependencies(tags?.dependsOn ?? []),
  ];
  return parts.filter(Boolean).join(' ');
}

function showDependencies(groups: readonly string[]): string | false {
  return groups.length > 0 && `depends-on ${few(groups, (group) => quote(group))}`;
}

function showPurpose({ transaction, loadToken, invalidates, clears }: Write): (string | false)[] {
  const checks = transaction?.checks ?? [];
  return [
    checks.length > 0 && `checks ${few(checks, ({ key, version }) => `${quote(key)}@v${version}`)}`,
    transaction?.prepareMs !== undefined && 'prepare',
    loadToken !== undefined && `token=${loadToken}`,
    invalidates !== undefined && `invalidates ${quote(invalidates)}`,
    clears !== undefined && `clears ${quote(clears)}`,
  ];
}

function showKeys(keys: readonly Key[]): string {
  return few(keys, (key) => quote(key));
}

function few<T>(items: readonly T[], show: (item: T) => string): string {
  return items.slice(0, 3).map(show).join(' ') + (items.length > 3 ? ` and ${items.length - 3} more` : '');
}
