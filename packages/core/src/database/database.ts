import type { Child } from '../children/child.ts';
import { Children } from '../children/children.ts';
import { Context, type NodeOptions } from '../context.ts';
import { cacheOf } from '../entry.ts';
import type { Host, Link, LinkHandler } from '../host.ts';
import type { DownMessage, Errand, Read, UpMessage } from '../messages.ts';
import type { NodeStatus } from '../status.ts';
import type { CacheRules, Recovered, Storage } from '../storage.ts';
import { Bookkeeper } from './bookkeeper.ts';
import { Catalog } from './catalog.ts';
import { Groups } from './groups.ts';
import { Holds } from './holds.ts';
import { LoadRights } from './load-rights.ts';
import { Reads } from './reads.ts';
import { Receipts } from './receipts.ts';
import { type WriteParts, Writes } from './writes.ts';

export interface DatabaseOptions extends NodeOptions {
  readonly caches: ReadonlyMap<string, CacheRules>;
  /** The time of day now, in milliseconds since 1970. Cluster time starts from it (R14). */
  readonly wallClockMs: number;
}

const EXPIRE_EVERY_MS = 1000;

/** The root of the tree, and the source of every lease and version. This class only joins its parts. */
export class Database {
  private readonly context: Context;
  private readonly parts: WriteParts;
  private readonly writes: Writes;
  /** The groups of each write that has reached its source late. What was loaded meanwhile may be out of date. */
  private readonly writtenLate: string[][] = [];
  private expireAt = -Infinity;
  private leaving = false;

  /** The host has made sure that no other database serves this storage (R10). */
  constructor(options: DatabaseOptions, host: Host, storage: Storage, recovered: Recovered) {
    const context = new Context({ id: options.id, role: 'database' }, host, options);
    const catalog = new Catalog(options.caches);
    const bookkeeper = new Bookkeeper(context, storage, recovered.ledger, options.wallClockMs, () =>
      children.regrant(),
    );
    const children: Children = new Children(context, bookkeeper, {
      onRead: (child, read) => this.onRead(child, read),
      onWrite: (child, write) => this.writes.onWrite(child, write),
      onErrand: (child, errand) => this.onErrand(child, errand),
      onUnheld: () => {},
    });
    const receipts = new Receipts(context, bookkeeper, recovered.receipts);
    const reads = new Reads(context, { storage, catalog, bookkeeper, children });
    // The cluster file may have lost a cache since its entries were stored.
    const tagged = [...recovered.tagged].filter(({ key }) => options.caches.get(cacheOf(key))?.durable);
    const groups = new Groups(context, children, tagged);
    const holds = new Holds(context);
    const loadRights = new LoadRights(context, { bookkeeper, holds, reads, children });
    storage.onDrop((key, version, written) => {
      // Not at once: the store may be in the middle of a call.
      if (written) this.writtenLate.push(groups.groupsOf(key));
      groups.onDrop(key, version);
      reads.onDrop(key);
    });

    this.context = context;
    this.parts = { storage, catalog, bookkeeper, children, receipts, reads, groups, holds, loadRights };
    this.writes = new Writes(context, this.parts);
  }

  get serving(): boolean {
    return this.parts.bookkeeper.open && !this.leaving;
  }

  clusterTime(): number {
    return this.parts.bookkeeper.clusterTime();
  }

  accept(link: Link<DownMessage>): LinkHandler<UpMessage> {
    return this.parts.children.accept(link);
  }

  tick(): void {
    const now = this.context.tick();
    const { storage, children, holds, loadRights, groups, receipts, bookkeeper } = this.parts;
    for (const part of [children, holds, loadRights, this.writes, groups, receipts, bookkeeper]) part.tick(now);
    for (const written of this.writtenLate.splice(0))
      this.writes.invalidate(written, () => this.writtenLate.push(written));
    if (now < this.expireAt) return;
    this.expireAt = now + EXPIRE_EVERY_MS;
    storage.expire(bookkeeper.clusterTime(now));
  }

  /** Calls in every lease, so that the next start need not wait for any (R10). The host keeps ticking until `done`. */
  leave(done: () => void): void {
    this.leaving = true;
    this.parts.children.dismiss(() => this.parts.bookkeeper.close(done));
  }

  status(): NodeStatus {
    const { self, host, counters } = this.context;
    const { children, reads, receipts, groups, holds, loadRights } = this.parts;
    return {
      ...self,
      serving: this.serving,
      route: [],
      leaseMs: 0,
      children: children.status(host.now()),
      tables: {
        ...children.tables(),
        reads: reads.size,
        writes: this.writes.size,
        lockedKeys: this.writes.lockedKeys,
        receipts: receipts.size,
        taggedKeys: groups.size,
        formerDependents: groups.formerSize,
        loadRights: loadRights.size,
        holds: holds.size,
      },
      counters: { ...counters },
    };
  }

  private onRead(child: Child, read: Read): void {
    const { catalog, reads, children } = this.parts;
    const problem = catalog.check(cacheOf(read.key));
    if (problem) children.answerRead(child, read, problem);
    else reads.read(read.key, read.critical, (outcome) => children.answerRead(child, read, outcome));
  }

  private onErrand(child: Child, errand: Errand): void {
    const { catalog, loadRights, holds, children } = this.parts;
    if (errand.type === 'claim') {
      const problem = catalog.check(cacheOf(errand.key));
      if (problem) children.answerErrand(child, errand, problem);
      else loadRights.onClaim(child, errand);
      return;
    }
    if (errand.type === 'hold') holds.onHold(errand);
    children.answerErrand(child, errand, { type: 'synced' });
  }
}
