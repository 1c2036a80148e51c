import { setTimeout as sleep } from 'node:timers/promises';
import type { ClientNode } from '../client-node.ts';
import type { TransactionPlan } from '../options.ts';
import type { TransactionScope } from '../types.ts';
import { ClientTransaction } from './transaction.ts';

const FIRST_BACKOFF_MS = 4;
const MAX_BACKOFF_MS = 250;

export async function runTransaction<R>(
  node: ClientNode,
  work: (tx: TransactionScope) => R | PromiseLike<R>,
  plan: TransactionPlan,
): Promise<R> {
  for (let attempt = 0; ; attempt++) {
    node.admit(plan);
    // The conflict may have come from a copy that is out of date, which a plain read would find again.
    const tx = new ClientTransaction(node, plan, attempt > 0);
    let result: R;
    try {
      result = await work(tx);
    } catch (error) {
      await tx.rollback();
      throw error;
    }
    try {
      await tx.commit();
      return result;
    } catch (error) {
      if (!tx.conflicted || attempt >= plan.retries) throw error;
    }
    const backoffMs = Math.random() * Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** attempt);
    // An abort only cuts the pause short: `admit` reports it.
    await sleep(backoffMs, undefined, { signal: plan.signal }).catch(() => {});
  }
}
