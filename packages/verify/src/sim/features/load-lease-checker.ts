import { cacheOf, clearedCacheOf, type Key, type LoadLeaseRequest, type Message } from '@tiercache/core';
import { writeId } from '../caller.ts';
import { demand } from '../violation.ts';
import type { World } from '../world/world.ts';

/** A load lease expires after two link leases without a renewal. This leaves a margin for a paused database. */
const SILENT_LEASES = 1.5;

interface GrantedLease {
  readonly request: LoadLeaseRequest;
  readonly token: number;
  readonly grantedAt: number;
}

/** Checks that the database grants a key's load lease only if the previous one may have ended. */
export class LoadLeaseChecker {
  /** The leases that cannot have ended yet, except by expiring. */
  private readonly active = new Map<Key, GrantedLease>();
  /** Unanswered requests, by child and id. A child that restarts reuses its ids, so an answer may match several. */
  private readonly requests = new Map<string, LoadLeaseRequest[]>();
  /** When each request first arrived, or was last renewed. Expiry counts from then, even if the lease came later. */
  private readonly renewedAt = new Map<string, number>();
  private lastToken = 0;

  constructor(
    private readonly world: World,
    private readonly keys: readonly Key[],
  ) {
    world.network.taps.push((step, from, to, message) => {
      if (step === 'receive' && to === 'db') this.onRequest(from, message);
      else if (step === 'send' && from === 'db') this.onReply(to, message);
    });
    world.onEnd.push(({ id }) => id === 'db' && this.active.clear());
    // A write that failed in its store may have taken effect.
    world.onEvent.push((_machine, { type }) => type === 'store-failed' && this.active.clear());
  }

  supersede(key: Key): void {
    this.active.delete(key);
  }

  private mayHaveExpired({ request, grantedAt }: GrantedLease): boolean {
    const database = this.world.machine('db');
    const now = database.now();
    const leaseMs = this.world.plan.settings.leaseMs * Math.min(1, ...(database.plan.leaseShares ?? []));
    const renewedAt = this.renewedAt.get(writeId(request)) ?? grantedAt;
    return now >= grantedAt + request.holdMs || now >= renewedAt + SILENT_LEASES * leaseMs;
  }

  private onRequest(child: string, message: Message): void {
    // A renewal that comes too late does not restore an expired lease.
    for (const [key, lease] of this.active) if (this.mayHaveExpired(lease)) this.active.delete(key);
    if (message.type === 'hold' || (message.type === 'claim' && !this.renewedAt.has(writeId(message)))) {
      this.renewedAt.set(writeId(message), this.world.machine('db').now());
    }
    if (message.type === 'claim') {
      const name = `${child} ${message.id}`;
      this.requests.set(name, [...(this.requests.get(name) ?? []), message]);
    }
    for (const [key, lease] of this.active) {
      if (message.type === 'write' && message.operation.type === 'load' && message.operation.token === lease.token)
        this.active.delete(key);
      // A clear supersedes its cache's loads each time that it runs, and a retry may run it again.
      if (message.type === 'write' && clearedCacheOf(message.operation) === cacheOf(key)) this.active.delete(key);
      if (message.type !== 'hold' || message.client !== lease.request.client || message.seq !== lease.request.seq)
        continue;
      if (message.end) this.active.delete(key);
    }
  }

  private onReply(child: string, message: Message): void {
    if (message.type === 'failure' && ['STORE_FAILED', 'OUTCOME_UNKNOWN'].includes(message.code)) this.active.clear();
    if (message.type !== 'claimed' && message.type !== 'failure') return;
    const name = `${child} ${message.id}`;
    const [request, ...others] = this.requests.get(name) ?? [];
    if (others.length === 0) this.requests.delete(name);
    // A request that is sent again gets the same lease again.
    if (message.type !== 'claimed' || !message.granted || message.version <= this.lastToken) return;
    this.lastToken = message.version;
    if (request && others.length === 0 && this.keys.includes(request.key)) this.onGrant(request, message.version);
  }

  private onGrant(request: LoadLeaseRequest, token: number): void {
    const database = this.world.machine('db');
    const now = database.now();
    const last = this.active.get(request.key);
    demand(
      !last || this.mayHaveExpired(last),
      () => `loads: ${request.client} may load ${request.key} while the lease of ${last?.request.client} is active`,
    );
    // A write under way may be in the store already, and supersedes this lease once the database learns of that.
    if (database.incarnation?.core.status().tables.writes) this.active.delete(request.key);
    else this.active.set(request.key, { request, token, grantedAt: now });
  }
}
