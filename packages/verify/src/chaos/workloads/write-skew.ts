/**
 * Write skew. Of two people on a rota, either may take leave while the other is on duty. Two such transactions write
 * different keys, so only the check of what each has read keeps both from committing.
 */
import type { TransactionScope } from '@tiercache/client';
import type { Random } from '../../random.ts';
import { allAnswered } from '../audit.ts';
import { type App, type ChaosWorkload, FINAL_RETRIES, type WorkloadContext } from './workload.ts';

/** Has a key for each person on leave, so the read that must be checked is that of a missing key. */
const CACHE = 'leave';
const ROTAS = ['day', 'evening', 'night'];
const PEOPLE = [0, 1];

export class WriteSkewWorkload implements ChaosWorkload {
  readonly weight = 0.5;
  readonly caches = { [CACHE]: { store: 'embedded' } } as const;

  constructor(private readonly context: WorkloadContext) {}

  /** Often both people ask at once, since two apps seldom meet by chance. */
  step(app: App, random: Random): Promise<boolean> {
    const rota = random.pick(ROTAS);
    const people = random.chance(0.5) ? PEOPLE : [random.pick(PEOPLE)];
    return allAnswered(people.map((person) => this.#changeDuty(app, rota, person, 0)));
  }

  finish(apps: readonly App[]): Promise<boolean> {
    return allAnswered(
      apps.slice(0, 1).flatMap((app) => ROTAS.map((rota) => this.#changeDuty(app, rota, 0, FINAL_RETRIES))),
    );
  }

  /** Nobody returns to an empty rota, so a skew stays until a committed transaction has seen it. */
  async #changeDuty({ id, client }: App, rota: string, person: number, retries: number): Promise<void> {
    const work = async (tx: TransactionScope) => {
      const leave = tx.cache(CACHE);
      const own = `${rota}-${person}`;
      const [away, otherAway] = await leave.getMany([own, `${rota}-${1 - person}`]);
      if (!otherAway) await (away ? leave.delete(own) : leave.set(own, true));
      return away && otherAway;
    };
    const empty = await client.transaction(work, { retries, timeout: 3 * this.context.leaseMs });
    const { audit } = this.context;
    audit.checks.rotas++;
    if (!empty) return;
    audit.report({ guarantee: 'serializability', key: rota, explanation: `write skew: ${id} found both on leave` });
  }
}
