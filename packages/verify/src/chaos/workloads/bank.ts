/**
 * Checks that transactions are serializable, by transfers between accounts. The sum of each bank's accounts never
 * changes, and a client that sees one half of a transfer must then see the other half.
 */
import type { TransactionScope } from '@tiercache/client';
import type { Random } from '../../random.ts';
import { allAnswered, answered, HighestSeen } from '../audit.ts';
import { type App, type ChaosWorkload, FINAL_RETRIES, type WorkloadContext } from './workload.ts';

const BANKS = ['north', 'south', 'east', 'west'];
const CACHES = ['current', 'savings'];

interface Account {
  readonly cache: string;
  readonly key: string;
}

interface Balance {
  readonly amount: number;
  /** How many transfers the account has taken part in. */
  readonly turn: number;
  /** The other account of the last transfer, and the turn that the transfer gave that account. */
  readonly other?: Account & { readonly turn: number };
}

/** The balance of a missing account. Accounts start missing, so that the first transfers race to create their keys. */
const OPENING: Balance = { amount: 100, turn: 0 };

export class BankWorkload implements ChaosWorkload {
  readonly weight = 2;
  readonly caches = { current: { store: 'embedded' }, savings: { store: 'embedded' } } as const;
  readonly #turns = new HighestSeen();

  constructor(private readonly context: WorkloadContext) {}

  step(app: App, random: Random): Promise<boolean> {
    const bank = random.pick(BANKS);
    const from = random.pick(accountsOf(bank));
    const to = random.pick(accountsOf(bank).filter(({ key }) => key !== from.key));
    const amount = random.int(1, 20);
    const move = (tx: TransactionScope) => this.#move(tx, from, to, amount);
    // The default timeout outlasts every fault, and would leave no commit with an unknown outcome.
    const timeout = this.context.leaseMs * (random.chance(0.3) ? 0.5 : 3);
    switch (random.weighted({ follow: 40, sum: 20, transaction: 18, steps: 18, rollback: 4 })) {
      case 'follow':
        return answered(this.#follow(app, from));
      case 'sum':
        return answered(this.#sum(app, bank, 0));
      case 'transaction':
        return answered(app.client.transaction(move, { timeout, retries: random.int(0, 2) }));
      case 'steps':
        return answered(inSteps(app, timeout, move, 'commit'));
      case 'rollback':
        return answered(inSteps(app, timeout, (tx) => addUnbalancedCredit(tx, to), 'rollback'));
    }
  }

  /** A final transfer on every account reveals a lock that was never released. */
  async finish(apps: readonly App[]): Promise<boolean> {
    for (const { client } of apps.slice(0, 1)) {
      const transfers = BANKS.flatMap((bank) =>
        CACHES.map((cache) => {
          const move = (tx: TransactionScope) =>
            this.#move(tx, accountOf(bank, cache, 0), accountOf(bank, cache, 1), 1);
          return client.transaction(move, { retries: FINAL_RETRIES });
        }),
      );
      if (!(await allAnswered(transfers))) return false;
    }
    return allAnswered(
      apps.flatMap((app) => [
        ...BANKS.map((bank) => this.#sum(app, bank, FINAL_RETRIES)),
        ...BANKS.flatMap(accountsOf).map((account) => this.#read(app, account)),
      ]),
    );
  }

  async #move(tx: TransactionScope, from: Account, to: Account, amount: number): Promise<void> {
    const [payer, payee] = await Promise.all([balanceOf(tx, from), balanceOf(tx, to)]);
    const debit = { amount: payer.amount - amount, turn: payer.turn + 1, other: { ...to, turn: payee.turn + 1 } };
    const credit = { amount: payee.amount + amount, turn: payee.turn + 1, other: { ...from, turn: debit.turn } };
    await tx.cache(from.cache).set(from.key, debit);
    await tx.cache(to.cache).set(to.key, credit);
    tx.on('commit', () => {
      this.context.audit.checks.transfers++;
      this.#note(from, debit);
    });
  }

  /** What a transaction reads counts only if it then commits. */
  async #sum({ id, client }: App, bank: string, retries: number): Promise<void> {
    const readAll = (tx: TransactionScope) => Promise.all(accountsOf(bank).map((account) => balanceOf(tx, account)));
    const amounts = (await client.transaction(readAll, { retries })).map(({ amount }) => amount);
    const expected = amounts.length * OPENING.amount;
    this.context.audit.checks.sums++;
    if (amounts.reduce((sum, amount) => sum + amount) === expected) return;
    const explanation = `${id} read the balances ${amounts.join(', ')}, which do not add up to ${expected}`;
    this.context.audit.report({ guarantee: 'serializability', key: bank, explanation });
  }

  async #follow(app: App, account: Account): Promise<void> {
    const { other } = await this.#read(app, account);
    if (other) await this.#read(app, other);
  }

  /** A plain read, outside any transaction. */
  async #read({ id, client }: App, account: Account): Promise<Balance> {
    const minTurn = this.#turns.of(account.key);
    const balance = (await client.cache<Balance>(account.cache).get(account.key)) ?? OPENING;
    if (balance.turn < minTurn) {
      const explanation = `${id} read the account at turn ${balance.turn}, after turn ${minTurn} was seen to commit`;
      this.context.audit.report({ guarantee: 'G3', key: `${account.cache}/${account.key}`, explanation });
    }
    this.#note(account, balance);
    return balance;
  }

  #note({ key }: Account, { turn, other }: Balance): void {
    this.#turns.raise(key, turn);
    if (other) this.#turns.raise(other.key, other.turn);
  }
}

function accountsOf(bank: string): Account[] {
  return CACHES.flatMap((cache) => [0, 1].map((i) => accountOf(bank, cache, i)));
}

function accountOf(bank: string, cache: string, index: number): Account {
  return { cache, key: `${bank}-${cache}-${index}` };
}

async function balanceOf(tx: TransactionScope, { cache, key }: Account): Promise<Balance> {
  return (await tx.cache<Balance>(cache).get(key)) ?? OPENING;
}

/** Credits an account without a matching debit, so that a write that survives its rollback shows in the sum. */
async function addUnbalancedCredit(tx: TransactionScope, account: Account): Promise<void> {
  const balance = await balanceOf(tx, account);
  await tx.cache(account.cache).set(account.key, { ...balance, amount: balance.amount + 1 });
}

async function inSteps(
  { client }: App,
  timeout: number,
  work: (tx: TransactionScope) => Promise<void>,
  end: 'commit' | 'rollback',
): Promise<void> {
  const tx = client.begin({ timeout });
  await work(tx);
  await tx.prepare();
  await tx[end]();
}
