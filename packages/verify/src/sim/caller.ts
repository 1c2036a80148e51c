import {
  type Cancellable,
  type Failure,
  type Key,
  MISSING,
  type Mutation,
  type ReadResult,
  type Session,
  type SessionReadOptions,
  type SessionWriteOptions,
} from '@tiercache/core';
import type { HistoryOp } from '../checker/index.ts';
import type { Life, Machine } from './world/machine.ts';
import type { World } from './world/world.ts';

/** A value to write, or null to delete. */
export interface KeyWrite {
  readonly key: Key;
  readonly value: string | null;
  readonly ifVersion?: number | undefined;
}

export interface Journal {
  /** In the order of the calls. */
  readonly history: HistoryOp[];
  /** One line of each write, by its first mutation. */
  readonly writes: Map<Mutation, HistoryOp>;
  /** Every failure that a caller was given. */
  readonly failures: Failure[];
  readonly note: ((text: string) => void) | undefined;
}

/** One life of an application: it makes calls on a session, and writes each down as it starts and as it ends. */
export class Caller {
  /** The version last seen of each key, 0 for a missing one. */
  readonly seen = new Map<Key, number>();
  readonly name: string;

  constructor(
    private readonly world: World,
    private readonly journal: Journal,
    private readonly machine: Machine,
    private readonly life: Life,
    readonly session: Session,
  ) {
    this.name = life.name;
  }

  note(text: string): void {
    this.journal.note?.(`${this.name} ${text}`);
  }

  /** Notes a call that stays out of the history, and returns what notes its result. */
  logged(call: string, ...details: unknown[]): (result: { readonly type: string }) => void {
    const { note } = this.journal;
    note?.(`${this.name} calls ${call} ${details.map((detail) => JSON.stringify(detail)).join(' ')}`);
    return (result) =>
      note?.(
        `${this.name} gets ${call} ${JSON.stringify(result, ['type', 'code', 'message', 'entry', 'version', 'data', 'gap'])}`,
      );
  }

  /** The application's next step, which it takes only if it is still alive. A result may not call into the core. */
  later(delayMs: number, step: () => void): void {
    this.world.scheduler.after(delayMs, () => this.life.process.deliver(step));
  }

  /** Its machine is lost, and comes back with a new application. */
  die(): void {
    this.note('dies');
    this.machine.crash(true);
    this.world.scheduler.after(this.world.plan.settings.heartbeatMs, () => this.machine.start());
  }

  read(key: Key, options: SessionReadOptions): Cancellable {
    const op = this.begin({ op: 'read', key, cached: !options.critical });
    this.journal.note?.(`${this.name} calls ${options.critical ? 'crit-read' : 'read'} ${key}`);
    return this.session.read(key, options, (result: ReadResult | Failure) => {
      if (result.type === 'failure') return this.fail([op], result);
      const { entry, source, stale } = result;
      const found = entry.kind !== 'missing';
      if (!stale) this.seen.set(key, found ? entry.version : 0);
      const value = found ? entry.data : null;
      this.succeed([op], { value, stale, source, ...(found && { version: entry.version }) });
    });
  }

  write(changes: readonly KeyWrite[], options: SessionWriteOptions): Cancellable {
    const plain = options.critical ? {} : { lease: this.world.plan.settings.leaseMs };
    const ops = changes.map(({ key, value, ifVersion }) =>
      this.begin({ key, value, ...plain, ...(ifVersion === undefined ? { op: 'write' } : { op: 'cas', ifVersion }) }),
    );
    const mutations = changes.map(mutationOf);
    if (mutations[0] && ops[0]) this.journal.writes.set(mutations[0], ops[0]);
    this.journal.note?.(`${this.name} calls ${options.critical ? 'crit-write' : 'write'} ${JSON.stringify(changes)}`);
    return this.session.write(mutations, options, (result) => {
      // Under `noWait`, a conflict may be a lock and so says nothing of the value.
      if (result.type === 'failure') return this.fail(ops, result, !options.noWait);
      for (const { key, value } of changes) this.seen.set(key, value === null ? 0 : result.version);
      this.succeed(ops, { version: result.version });
    });
  }

  sync(timeoutMs: number): Cancellable {
    const op = this.begin({ op: 'sync' });
    this.journal.note?.(`${this.name} calls sync`);
    return this.session.sync({ timeoutMs }, (result) =>
      result.type === 'failure' ? this.fail([op], result) : this.succeed([op], {}),
    );
  }

  /** An operation counts as unknown until it ends, which is right if its process dies first. */
  begin(fields: Omit<HistoryOp, 'client' | 'start' | 'end' | 'outcome'>): HistoryOp {
    const op: HistoryOp = {
      client: this.name,
      start: this.world.scheduler.now,
      end: null,
      outcome: 'unknown',
      ...fields,
    };
    this.journal.history.push(op);
    return op;
  }

  private succeed(ops: readonly HistoryOp[], fields: Partial<HistoryOp>): void {
    for (const op of ops) Object.assign(op, fields, { end: this.world.scheduler.now, outcome: 'ok' });
    this.journal.note?.(`${this.name} gets ${ops[0]?.op} ${ops[0]?.key ?? ''} ${JSON.stringify(fields)}`);
  }

  private fail(ops: readonly HistoryOp[], error: Failure, conflictCounts = false): void {
    this.journal.failures.push(error);
    this.journal.note?.(`${this.name} gets ${ops[0]?.op} ${ops[0]?.key ?? ''} ${error.code}: ${error.message}`);
    if (error.code === 'OUTCOME_UNKNOWN') return;
    const outcome = error.code === 'CONFLICT' && conflictCounts ? 'conflict' : 'failed';
    for (const op of ops) Object.assign(op, { end: this.world.scheduler.now, outcome });
  }
}

export function writeId({ client, seq }: { client: string; seq: number }): string {
  return `${client} ${seq}`;
}

function mutationOf({ key, value, ifVersion }: KeyWrite): Mutation {
  return { key, ...(value === null ? MISSING : { kind: 'text', data: value }), ifVersion };
}
