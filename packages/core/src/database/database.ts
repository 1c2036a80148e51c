import type { Child } from '../children/child.ts';
import type { Grantor } from '../children/child-links.ts';
import { Children } from '../children/children.ts';
import { Context, type NodeOptions } from '../context.ts';
import { cacheOf } from '../entry.ts';
import { failure } from '../errors.ts';
import type { Host, Link, LinkHandler } from '../host.ts';
import type { DownMessage, Errand, Read, Sync, UpMessage } from '../messages.ts';
import type { NodeStatus } from '../status.ts';
import type { CacheRules, Recovered, Storage } from '../storage.ts';
import { Bookkeeper } from './bookkeeper.ts';
import { Catalog } from './catalog.ts';
import { Feeds } from './feeds.ts';
import { Groups } from './groups.ts';
import { Holds } from './holds.ts';
import { LoadRights } from './load-rights.ts';
import { Membership } from './membership.ts';
import { OutsideWrites } from './outside-writes.ts';
import { Reads } from './reads.ts';
import { Receipts } from './receipts.ts';
import { spellKey } from './spelling.ts';
import { Tenure } from './tenure.ts';
import { type WriteParts, Writes } from './writes.ts';

export interface DatabaseOptions extends NodeOptions {
  readonly caches: ReadonlyMap<string, CacheRules>;
  /** The names of the caches that live in the L1s instead. */
  readonly scattered?: readonly string[] | undefined;
  /** The time of day now, in milliseconds since 1970. Cluster time starts from it (R14). */
  readonly wallClockMs: number;
}

const EXPIRE_EVERY_MS = 1000;

/** The root of the tree, and the source of every lease and version. This class only joins its parts. */
export class Database {
  private readonly context: Context;
  private readonly parts: WriteParts;
  private readonly writes: Writes;
  private readonly claims: Holds;
  private readonly tenure: Tenure;
  private readonly feeds: Feeds;
  private readonly outside: OutsideWrites;
  private readonly membership: Membership;
  private syncs = 0;
  private expireAt = -Infinity;
  private leaving = false;

  /** The host has made sure that no other database can commit to this storage (R10, R19). */
  constructor(options: DatabaseOptions, host: Host, storage: Storage, recovered: Recovered) {
    const context = new Context({ id: options.id, role: 'database' }, host, options);
    const { scattered = [] } = options;
    const catalog = new Catalog(options.caches, scattered);
    const bookkeeper = new Bookkeeper(context, storage, recovered.ledger, options.wallClockMs, () =>
      children.regrant(),
    );
    const tenure = new Tenure(context, storage.lock, bookkeeper);
    const feeds = new Feeds(context, storage.feeds ?? [], {
      discard: (caches) => reads.discard([...reads.keysInUse(caches)]),
      onWrite: (cache, key) => this.outside.add(cache, key),
    });
    const children: Children = new Children(context, grantorOf(bookkeeper, tenure, feeds), {
      onRead: (child, read) => this.onRead(child, read),
      onWrite: (child, write) => this.writes.onWrite(child, write),
      onErrand: (child, errand) => this.onErrand(child, errand),
      onUnheld: () => {},
      onEnrolment: (child, enrolment) => this.membership.onEnrolment(child, enrolment),
    });
    const receipts = new Receipts(context, bookkeeper, recovered.receipts);
    const reads: Reads = new Reads(context, { storage, catalog, bookkeeper, children, feeds });
    // The cluster file may have lost a cache since its entries were stored.
    const tagged = [...recovered.tagged].filter(({ key }) => options.caches.get(cacheOf(key))?.durable);
    const groups = new Groups(context, children, tagged);
    const holds = new Holds(context);
    // Apart, so that a client that gives a claim and a transaction one number harms neither.
    this.claims = new Holds(context);
    const loadRights = new LoadRights(context, { bookkeeper, holds: this.claims, reads, children });
    storage.onDrop((key, version, written) => {
      if (written) this.outside.addLate(key);
      groups.onDrop(key, version);
      reads.discard([key]);
    });

    this.context = context;
    this.parts = { storage, catalog, bookkeeper, children, receipts, reads, groups, holds, loadRights };
    this.writes = new Writes(context, this.parts);
    this.tenure = tenure;
    this.feeds = feeds;
    this.membership = new Membership(context, bookkeeper, scattered, (view) => children.publish(view));
    this.outside = new OutsideWrites(context, { groups, loadRights, writes: this.writes });
  }

  get serving(): boolean {
    return this.parts.bookkeeper.open && !this.leaving && this.tenure.left(this.context.host.now()) > 0;
  }

  clusterTime(): number {
    return this.parts.bookkeeper.clusterTime();
  }

  accept(link: Link<DownMessage>): LinkHandler<UpMessage> {
    return this.tenure.guard(link, (guarded) => this.parts.children.accept(guarded));
  }

  tick(): void {
    const now = this.context.tick();
    const { storage, children, holds, loadRights, groups, receipts, bookkeeper } = this.parts;
    for (const part of [children, holds, this.claims, loadRights, this.writes, groups, receipts, bookkeeper])
      part.tick(now);
    for (const part of [this.tenure, this.feeds, this.outside]) part.tick(now);
    this.membership.tick(now, this.serving);
    if (now < this.expireAt) return;
    this.expireAt = now + EXPIRE_EVERY_MS;
    storage.expire(bookkeeper.clusterTime(now));
  }

  /** Calls in every lease, so that the next start need not wait for any (R10). The host keeps ticking until `done`. */
  leave(done: () => void): void {
    this.leaving = true;
    this.parts.children.dismiss(() => {
      this.tenure.resign();
      this.parts.bookkeeper.close(done);
    });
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
      view: children.view,
      settled: this.membership.settled,
      tables: {
        ...children.tables(),
        ...this.feeds.tables(host.now()),
        reads: reads.size,
        writes: this.writes.size,
        lockedKeys: this.writes.lockedKeys,
        receipts: receipts.size,
        taggedKeys: groups.size,
        formerDependents: groups.formerSize,
        loadRights: loadRights.size,
        holds: holds.size + this.claims.size,
      },
      counters: { ...counters },
    };
  }

  private onRead(child: Child, read: Read): void {
    const { catalog, reads, children } = this.parts;
    const key = spellKey(catalog, read.key);
    if (typeof key !== 'string') {
      children.answerRead(child, read, key);
      return;
    }
    reads.read(key, read.critical, (outcome) =>
      children.answerRead(
        child,
        read,
        key !== read.key && outcome.type === 'answer' ? { ...outcome, keep: false, respelled: true } : outcome,
      ),
    );
  }

  private onErrand(child: Child, errand: Errand): void {
    const { catalog, loadRights, holds, children } = this.parts;
    if (errand.type === 'claim') {
      const key = catalog.checkGroups(errand.dependsOn) ?? spellKey(catalog, errand.key);
      if (typeof key === 'string') loadRights.onClaim(child, { ...errand, key });
      else children.answerErrand(child, errand, key);
    } else if (errand.type === 'sync' && !errand.opening) {
      this.onSync(child, errand);
    } else {
      if (errand.type === 'hold') for (const table of [holds, this.claims]) table.onHold(errand);
      children.answerErrand(child, errand, { type: 'synced' });
    }
  }

  private onSync(child: Child, sync: Sync): void {
    const { bounds, counters, self } = this.context;
    const { children } = this.parts;
    if (this.syncs >= bounds.requests) {
      counters.overloads++;
      children.answerErrand(child, sync, failure('OVERLOADED', `${self.id} has too many syncs waiting`));
      return;
    }
    this.syncs++;
    this.feeds.catchUp(() =>
      this.outside.settle((error) => {
        this.syncs--;
        children.answerErrand(child, sync, error ? failure('STORE_FAILED', error.message) : { type: 'synced' });
      }),
    );
  }
}

function grantorOf(bookkeeper: Bookkeeper, tenure: Tenure, feeds: Feeds): Grantor {
  return {
    route: [],
    get version() {
      return bookkeeper.version;
    },
    clusterTime: (now) => bookkeeper.clusterTime(now),
    leaseLeft: (now) => {
      feeds.review(now);
      return bookkeeper.open ? tenure.left(now) : 0;
    },
  };
}
