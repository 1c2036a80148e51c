/**
 * Checks for write skew. Of two people on a duty rota, either may take leave while the other is on duty. Two such
 * transactions write different keys, so only the validation of their reads keeps both from committing.
 */
import type { TransactionScope } from '@tiercache/client';
import type { Random } from '../../random.ts';
import { allAnswered } from '../audit.ts';
import { type App, type ChaosWorkload, FINAL_RETRIES, type WorkloadContext } from './workload.ts';

/** This cache has a key for each person on leave, so the read that must be validated is that of a missing key. */
const CACHE = 'leave';
const ROTAS = ['day', 'evening', 'night'];
const PEOPLE = [0, 1];

export class WriteSkewWorkload implements ChaosWorkload {
  readonly weight = 0.5;
  readonly caches = { [CACHE]: { store: 'embedded' } } as const;

  constructor(private readonly context: WorkloadContext) {}

  /** Half the time both people ask at once, since the transactions of two apps seldom overlap by chance. */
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

  /**
   * A person returns to duty only while the other is on duty. So once both are on leave they stay there, and a later
   * transaction sees the skew.
   */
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
