import {
  type Commit,
  EMPTY_LEDGER,
  type Entry,
  entryOf,
  type Failure,
  failure,
  type Key,
  type Ledger,
  type Receipt,
  type Recovered,
  type Storage,
} from '@tiercache/core';
import type { Process } from './process.ts';
import type { Scheduler } from './scheduler.ts';

/** How a call to the store ends. The last two report an unknown outcome. */
export type Fate = 'ok' | 'fails' | 'lost' | 'applied-unknown';

const FAILED = failure('STORE_FAILED', 'the disk failed');
const UNKNOWN = failure('OUTCOME_UNKNOWN', 'the disk failed in the middle of a commit');

/** The database's store. It keeps no more than `Storage` promises: receipts go as soon as they may. */
export class Disk {
  readonly entries = new Map<Key, Entry>();
  /** Each is told of every commit as it becomes durable. */
  readonly watchers: ((commit: Commit) => void)[] = [];
  /** The time to the store, and again back from it. */
  latency: () => number = () => 1;
  fate: () => Fate = () => 'ok';
  private ledger: Ledger = EMPTY_LEDGER;
  private receipts: Receipt[] = [];
  /** Changes that were handed over and are not yet durable. */
  private readonly inFlight = new Set<() => void>();

  constructor(private readonly scheduler: Scheduler) {}

  recover(): Recovered {
    return { ledger: this.ledger, receipts: [...this.receipts] };
  }

  /** The owner has died. Each change in flight lands now, or never. */
  crash(lands: () => boolean): void {
    for (const change of this.inFlight) if (lands()) change();
    this.inFlight.clear();
  }

  openFor(process: Process): Storage {
    const reply = (callback: () => void) => this.scheduler.after(this.latency(), () => process.deliver(callback));
    const change = (apply: () => Failure | undefined, done: (error: Failure | undefined) => void) => {
      const land = () => {
        const fate = this.fate();
        const error = fate === 'ok' || fate === 'applied-unknown' ? apply() : undefined;
        reply(() => done(fate === 'ok' ? error : fate === 'fails' ? FAILED : UNKNOWN));
      };
      this.inFlight.add(land);
      this.scheduler.after(this.latency(), () => this.inFlight.delete(land) && land());
    };
    return {
      load: (key, done) =>
        this.scheduler.after(this.latency(), () => {
          const entry = this.entries.get(key);
          reply(this.fate() === 'ok' ? () => done(undefined, entry) : () => done(FAILED));
        }),
      commit: (commit, done) => change(() => this.commit(commit), done),
      save: (ledger, done) => change(() => this.save(ledger), done),
    };
  }

  private commit(commit: Commit): Failure | undefined {
    const { mutations, receipt } = commit;
    for (const { key, ifVersion } of mutations) {
      const version = this.entries.get(key)?.version ?? 0;
      if (ifVersion !== undefined && ifVersion !== version)
        return failure('CONFLICT', `${key} is at version ${version}`);
    }
    for (const mutation of mutations) {
      if (mutation.kind === 'missing') this.entries.delete(mutation.key);
      else this.entries.set(mutation.key, entryOf(mutation, receipt.version));
    }
    this.receipts = this.receipts.filter(({ client, seq }) => client !== receipt.client || seq >= receipt.floor);
    this.receipts.push(receipt);
    for (const watcher of this.watchers) watcher(commit);
    return undefined;
  }

  private save(ledger: Ledger): undefined {
    this.ledger = ledger;
    this.receipts = this.receipts.filter(({ version }) => version > ledger.horizon);
  }
}
