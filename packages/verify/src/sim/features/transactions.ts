import type { Check, Failure, Key, Mutation, PreparedWrite, WriteAck } from '@tiercache/core';
import type { SimCaller } from '../caller.ts';
import { demand } from '../violation.ts';
import { Feature, type FeatureContext } from './feature.ts';

/** The accounts are in two caches of one store. A missing account has a balance of zero. */
const ACCOUNTS = ['checking/a', 'checking/b', 'savings/a', 'savings/b'];

/** The value of each account; empty for a missing one. */
type Balances = ReadonlyMap<Key, string>;

interface Transfer {
  readonly name: string;
  readonly seen: Balances;
  /** The version at which the store applied it. */
  applied?: number;
  /**
   * What the caller was told: the version, or null if the transfer must never be applied. Absent while the outcome is
   * unknown.
   */
  told?: number | null;
}

/**
 * Serializable transfers and audits. A transfer often reads an account that it does not write, so a lost update and
 * write skew both show as a commit at which the store differs from what was read.
 */
export class Transactions extends Feature {
  private readonly rules = this.world.disk.rulesOf('checking');
  /** Each transfer, by the first value that it writes. */
  private readonly transfers = new Map<string, Transfer>();
  /** Every state that the accounts have had. */
  private readonly states: Balances[] = [this.balances()];
  /**
   * The keys that abandoned prepared transactions would have written, with the versions they read. A store that is not
   * durable must drop them when the transaction lapses.
   */
  private readonly orphaned: Check[] = [];

  constructor(setting: FeatureContext) {
    super(setting);
    const { disk } = this.world;
    disk.contents.watchers.push(({ key, cause }) => {
      if (!ACCOUNTS.includes(key) || cause === 'write') return;
      demand(!this.rules.durable, () => `transactions: ${key} left a durable store by ${cause}`);
      this.states.push(this.balances());
    });
    disk.watchers.push(({ changes: [first] }) => {
      const transfer = first && ACCOUNTS.includes(first.key) && this.transfers.get(first.data);
      if (transfer) this.onApplied(transfer, first.version);
    });
  }

  act(caller: SimCaller): void {
    const accounts = this.random.shuffled(ACCOUNTS);
    const key = this.random.pick(ACCOUNTS);
    if (this.rules.readThrough && this.random.chance(0.05)) this.world.disk.evict(key);
    if (this.random.chance(0.5)) this.read(caller, key);
    else if (this.random.chance(0.3)) this.audit(caller);
    else this.readAll(caller, accounts.slice(0, this.random.int(2, 3)), (...read) => this.transfer(caller, ...read));
  }

  override whyNotQuiescent(): string | undefined {
    if (this.hasReservations) return 'transactions: an abandoned prepared transaction has not lapsed';
    const kept = this.orphaned.find(({ key, version }) => this.world.disk.entries.get(key)?.version === version);
    return kept && `transactions: ${kept.key} is still at v${kept.version}, after a prepared transaction lapsed`;
  }

  override checkAtEnd(): void {
    for (const { name, told, applied = null } of this.transfers.values())
      demand(
        told === undefined || told === applied,
        () => `G1: ${name} was told ${told}, and the store has ${applied}`,
      );
  }

  private balances(): Balances {
    const { source, entries } = this.world.disk;
    const truth = this.rules.readThrough ? source : entries;
    return new Map(ACCOUNTS.map((key) => [key, truth.get(key)?.data ?? '']));
  }

  private readAll(caller: SimCaller, keys: readonly Key[], then: (seen: Balances, checks: Check[]) => void): void {
    const seen = new Map<Key, string>();
    const checks: Check[] = [];
    for (const key of keys) {
      caller.session.read(key, this.timeout(), (result) => {
        if (result.type === 'failure') return;
        const { kind, data, version } = result.entry;
        seen.set(key, data);
        checks.push({ key, version: kind === 'missing' ? 0 : version });
        if (seen.size === keys.length)
          caller.later(this.random.between(0, this.plan.latencyMs), () => then(seen, checks));
      });
    }
  }

  private audit(caller: SimCaller): void {
    const first = this.states.length - 1;
    this.readAll(caller, ACCOUNTS, (seen, checks) => {
      const log = caller.logged('audit', checks);
      caller.session.transact([], checks, this.timeout(), (result) => {
        log(result);
        if (result.type === 'failure') return;
        this.tally.add('audits');
        const existed = this.states.slice(first).some((state) => !differenceOf(seen, state));
        demand(
          existed,
          () => `transactions: an audit by ${caller.name} passed on a state that did not exist meanwhile`,
        );
        this.checkSum(seen);
      });
    });
  }

  private transfer(caller: SimCaller, seen: Balances, checks: readonly Check[]): void {
    const amount = this.random.int(1, 9);
    const mutations = this.random
      .shuffled([...seen])
      .slice(0, 2)
      .map(([key, data], index) => this.fresh(key, String(balanceOf(data) + (index === 0 ? -amount : amount))));
    const data = mutations[0]?.data ?? '';
    const transfer: Transfer = { name: `transfer ${data} of ${caller.name}`, seen };
    this.transfers.set(data, transfer);
    if (this.random.chance(0.6)) {
      caller.session.transact(
        mutations,
        checks,
        this.timeout(),
        this.recordOutcome(caller, transfer, mutations, checks),
      );
      return;
    }

    const log = caller.logged('prepare', mutations, checks);
    const holdMs = this.leaseMs * this.random.pick([0.5, 3]);
    transfer.told = null;
    caller.session.prepare(mutations, checks, { holdMs, ...this.timeout() }, (result) => {
      log(result);
      if (result.type === 'failure') {
        demand(result.code !== 'OUTCOME_UNKNOWN', () => `transactions: the prepare of ${transfer.name} is in doubt`);
        return;
      }
      const written = checks.filter(({ key, version }) => version > 0 && mutations.some((each) => each.key === key));
      const thinkMs = this.leaseMs * this.random.pick([0, 0, 0.05, 0.05, 0.7]);
      this.decide(caller, transfer, result, written, thinkMs);
    });
  }

  /** Commits or rolls back a prepared transaction. If the client dies or hangs first, the cluster must end it. */
  private decide(
    caller: SimCaller,
    transfer: Transfer,
    prepared: PreparedWrite,
    written: Check[],
    thinkMs: number,
  ): void {
    const choice = this.random.weighted({ commit: 12, rollback: 4, hang: 1, die: 1 });
    const rollBack = () => prepared.rollback(this.timeout(), caller.logged(`rollback of ${transfer.name}`));
    caller.later(thinkMs, () => {
      if (choice === 'rollback') rollBack();
      else if (choice === 'commit') {
        delete transfer.told;
        prepared.commit(this.timeout(), this.recordOutcome(caller, transfer));
      } else {
        if (!this.rules.durable) this.orphaned.push(...written);
        if (choice === 'die' && !this.plan.gentle) caller.die();
        else this.hang(caller, rollBack);
      }
    });
  }

  private recordOutcome(caller: SimCaller, transfer: Transfer, ...details: (readonly Mutation[] | readonly Check[])[]) {
    const log = caller.logged(`commit of ${transfer.name}`, ...details);
    return (result: WriteAck | Failure) => {
      log(result);
      if (result.type !== 'failure') transfer.told = result.version;
      else if (result.code !== 'OUTCOME_UNKNOWN') transfer.told = null;
    };
  }

  private onApplied(transfer: Transfer, version: number): void {
    const { name, seen } = transfer;
    demand(transfer.applied === undefined, () => `G1: ${name} was applied twice`);
    transfer.applied = version;
    const changed = differenceOf(seen, this.states.at(-1));
    demand(!changed, () => `transactions: ${name} committed although ${changed} had changed since it was read`);
    const balances = this.balances();
    this.states.push(balances);
    this.checkSum(balances);
    this.tally.add('transfers');
  }

  /** Transfers keep the sum at zero, except in a memory store, which loses the balances of the keys that it drops. */
  private checkSum(balances: Balances): void {
    const sum = [...balances.values()].reduce((total, data) => total + balanceOf(data), 0);
    const lossy = !this.rules.durable && !this.rules.readThrough;
    demand(sum === 0 || lossy, () => `transactions: the accounts add up to ${sum}`);
  }
}

function balanceOf(data: string): number {
  return Number.parseInt(data, 10) || 0;
}

function differenceOf(seen: Balances, state: Balances | undefined): Key | undefined {
  return [...seen.keys()].find((key) => state?.get(key) !== seen.get(key));
}
