import { cacheOf, type Key, type LoadLeaseRequest, type Message } from '@tiercache/core';
import { writeId } from '../caller.ts';
import { demand } from '../violation.ts';
import type { World } from '../world/world.ts';

/** Two leases, less what the database's count of its waking time may lag after a pause. */
const SILENT_LEASES = 1.5;

interface Right {
  readonly claim: LoadLeaseRequest;
  readonly token: number;
  readonly grantedAt: number;
}

/** Listens at the database, and demands that it grants a key's right to load only when the last one may have ended. */
export class LoadRights {
  /** The rights that nothing can have ended yet, but for time. */
  private readonly standing = new Map<Key, Right>();
  /** Claims by child and request id. A child that restarts uses its ids again, which leaves an answer in doubt. */
  private readonly asked = new Map<string, LoadLeaseRequest[]>();
  /** When each claim first came, or was last renewed. Its silence counts from then, even if it was still waiting. */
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
    world.onEnd.push(({ id }) => id === 'db' && this.standing.clear());
    // A write that failed in its store may have taken effect.
    world.onEvent.push((_machine, { type }) => type === 'store-failed' && this.standing.clear());
  }

  beat(key: Key): void {
    this.standing.delete(key);
  }

  private mayHaveLapsed({ claim, grantedAt }: Right): boolean {
    const database = this.world.machine('db');
    const now = database.now();
    const leaseMs = this.world.plan.settings.leaseMs * Math.min(1, ...(database.plan.leaseShares ?? []));
    const renewedAt = this.renewedAt.get(writeId(claim)) ?? grantedAt;
    return now >= grantedAt + claim.holdMs || now >= renewedAt + SILENT_LEASES * leaseMs;
  }

  private onRequest(child: string, message: Message): void {
    // A renewal that comes too late brings no right back.
    for (const [key, right] of this.standing) if (this.mayHaveLapsed(right)) this.standing.delete(key);
    if (message.type === 'hold' || (message.type === 'claim' && !this.renewedAt.has(writeId(message)))) {
      this.renewedAt.set(writeId(message), this.world.machine('db').now());
    }
    if (message.type === 'claim') {
      const name = `${child} ${message.id}`;
      this.asked.set(name, [...(this.asked.get(name) ?? []), message]);
    }
    for (const [key, right] of this.standing) {
      if (message.type === 'write' && message.loadToken === right.token) this.standing.delete(key);
      // A clear beats its cache's loads each time that it runs, and a retry may run it anew.
      if (message.type === 'write' && message.clears === cacheOf(key)) this.standing.delete(key);
      if (message.type !== 'hold' || message.client !== right.claim.client || message.seq !== right.claim.seq) continue;
      if (message.end) this.standing.delete(key);
    }
  }

  private onReply(child: string, message: Message): void {
    if (message.type === 'failure' && ['STORE_FAILED', 'OUTCOME_UNKNOWN'].includes(message.code)) this.standing.clear();
    if (message.type !== 'claimed' && message.type !== 'failure') return;
    const name = `${child} ${message.id}`;
    const [claim, ...others] = this.asked.get(name) ?? [];
    if (others.length === 0) this.asked.delete(name);
    // A claim that is sent again is told of its right again.
    if (message.type !== 'claimed' || !message.granted || message.version <= this.lastToken) return;
    this.lastToken = message.version;
    if (claim && others.length === 0 && this.keys.includes(claim.key)) this.onGrant(claim, message.version);
  }

  private onGrant(claim: LoadLeaseRequest, token: number): void {
    const database = this.world.machine('db');
    const now = database.now();
    const last = this.standing.get(claim.key);
    demand(
      !last || this.mayHaveLapsed(last),
      () => `loads: ${claim.client} may load ${claim.key} while the right of ${last?.claim.client} stands`,
    );
    // A write that the store has applied already beats this right when the database learns of it.
    if (database.life?.core.status().tables.writes) this.standing.delete(claim.key);
    else this.standing.set(claim.key, { claim, token, grantedAt: now });
  }
}
