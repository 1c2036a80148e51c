import { Children } from '../children/children.ts';
import { Context, type NodeOptions } from '../context.ts';
import { cacheOf } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Host, Link, LinkHandler } from '../host.ts';
import type { DownMessage, UpMessage } from '../messages.ts';
import type { NodeStatus } from '../status.ts';
import type { Recovered, Storage } from '../storage.ts';
import { Bookkeeper } from './bookkeeper.ts';
import { Reads } from './reads.ts';
import { Receipts } from './receipts.ts';
import { Writes } from './writes.ts';

export interface DatabaseOptions extends NodeOptions {
  readonly caches: ReadonlySet<string>;
}

/** The root of the tree, and the source of every lease and version. This class only joins its parts. */
export class Database {
  private readonly context: Context;
  private readonly bookkeeper: Bookkeeper;
  private readonly children: Children;
  private readonly receipts: Receipts;
  private readonly reads: Reads;
  private readonly writes: Writes;
  private leaving = false;

  /** The host has made sure that no other database serves this storage (R10). */
  constructor(options: DatabaseOptions, host: Host, storage: Storage, recovered: Recovered) {
    const { id, caches } = options;
    const context = new Context({ id, role: 'database' }, host, options);
    const bookkeeper = new Bookkeeper(context, storage, recovered.ledger, () => children.regrant());
    const children: Children = new Children(context, bookkeeper, {
      onRead: (child, read) => {
        const cache = cacheOf(read.key);
        if (caches.has(cache)) reads.onRead(child, read);
        else children.answerRead(child, read, unknownCache(cache, caches));
      },
      onWrite: (child, write) => {
        const cache = cacheOf(write.mutations[0]?.key ?? '');
        if (caches.has(cache)) this.writes.onWrite(child, write, cache);
        else children.answerWrite(child, write, unknownCache(cache, caches));
      },
      onSync: (child, sync) => children.answerSync(child, sync, { type: 'synced' }),
      onUnheld: () => {},
    });
    const receipts = new Receipts(context, bookkeeper, recovered.receipts);
    const reads = new Reads(context, storage, bookkeeper, children);

    this.context = context;
    this.bookkeeper = bookkeeper;
    this.children = children;
    this.receipts = receipts;
    this.reads = reads;
    this.writes = new Writes(context, { storage, bookkeeper, receipts, reads, children });
  }

  get serving(): boolean {
    return this.bookkeeper.open && !this.leaving;
  }

  accept(link: Link<DownMessage>): LinkHandler<UpMessage> {
    return this.children.accept(link);
  }

  tick(): void {
    const now = this.context.tick();
    this.children.tick(now);
    this.writes.tick(now);
    this.receipts.tick(now);
    this.bookkeeper.tick(now);
  }

  /** Calls in every lease, so that the next start need not wait for any (R10). The host keeps ticking until `done`. */
  leave(done: () => void): void {
    this.leaving = true;
    this.children.dismiss(() => this.bookkeeper.close(done));
  }

  status(): NodeStatus {
    const { self, host, counters } = this.context;
    return {
      ...self,
      serving: this.serving,
      route: [],
      leaseMs: 0,
      children: this.children.status(host.now()),
      tables: {
        ...this.children.tables(),
        reads: this.reads.size,
        writes: this.writes.size,
        lockedKeys: this.writes.lockedKeys,
        receipts: this.receipts.size,
      },
      counters: { ...counters },
    };
  }
}

function unknownCache(cache: string, known: ReadonlySet<string>): Failure {
  return failure('UNKNOWN_CACHE', `there is no cache named "${cache}"; the cluster file has ${[...known].join(', ')}`);
}
