/**
 * Races loaders that are quick, slow, failing, hung or dead against writes to their keys and to their input.
 *
 * Most loads go through the production `LoadCoordinator`, with several overlapping callers on one client. The others
 * use the session's load leases directly, which reaches states that the coordinator avoids: a lease that expires while
 * its loader runs, a fill that comes after that, and a hung loader that never gives its lease back.
 *
 * The checks are:
 * - The database stores no value whose loader began before a write that changed the value's source.
 * - No caller gets a value straight from a loader that began before a write that was acknowledged before the call.
 * - A caller gets a loader's value only for the key that it was loaded for, and a stale value only on request.
 * - Every call ends, and so does every lease. `LoadLeaseChecker` checks that a key has one lease at a time.
 */
import {
  type Commit,
  type Failure,
  type Key,
  type LoadCallOptions,
  type LoaderValue,
  type LoadLease,
  type LoadResult,
  MISSING,
  type Mutation,
  type RunLoader,
  type Session,
  type WriteAck,
} from '@tiercache/core';
import type { SimCaller } from '../caller.ts';
import { demand } from '../violation.ts';
import { Dependents } from './dependents.ts';
import { Feature, type FeatureContext } from './feature.ts';
import { LoadLeaseChecker } from './load-lease-checker.ts';
import { LoadingClient } from './loading-client.ts';

const INPUT = 'inputs/a';
const RESULTS = ['results/a', 'results/b'];

/** For each key, a generation: the number of writes so far that have changed what the key's loader would find. */
type Generations = Map<Key, number>;

export class Loads extends Feature {
  private readonly leases = new LoadLeaseChecker(this.world, RESULTS);
  private readonly dependsOn = new Map(RESULTS.map((key) => [key, this.random.pick([[], ['inputs'], ['inputs']])]));
  private readonly clients = new WeakMap<Session, LoadingClient>();
  private readonly committed: Generations = new Map();
  /** The latest generation whose write has been acknowledged to its writer. */
  private readonly acknowledged: Generations = new Map();
  /** The generations that each write began, by the write's version. */
  private readonly begunByVersion = new Map<number, Generations>();
  /** The generations that the commit under way has begun so far. */
  private begun: Generations = new Map();
  /** For each loaded value, its key, and that key's generation when the loader began. */
  private readonly origins = new Map<string, { readonly key: Key; readonly generation: number }>();
  private closed = false;

  constructor(setting: FeatureContext) {
    super(setting);
    new Dependents(setting, [INPUT, ...RESULTS]).onWritten = (groups) => {
      for (const [key, own] of this.dependsOn) if (own.some((group) => groups.has(group))) this.supersede(key);
    };
    this.world.disk.watchers.push((commit) => this.onCommit(commit));
  }

  act(caller: SimCaller): void {
    const key = this.random.pick(RESULTS);
    const { session } = caller;
    if (this.random.chance(0.1)) this.world.disk.evict(key);
    const action = this.random.weighted({
      getOrLoad: 7,
      requestLease: 5,
      read: 8,
      input: 3,
      delete: 3,
      write: 0.5,
      invalidate: 1,
      clear: 0.5,
    });
    if (action === 'getOrLoad' || action === 'requestLease' || action === 'read') this[action](caller, key);
    else if (action === 'clear') session.clear('results', this.timeout(), this.onAck(caller.logged('clear results')));
    else if (action === 'invalidate') {
      session.invalidate('inputs', this.timeout(), this.onAck(caller.logged('invalidate inputs')));
    } else {
      const mutation = action === 'delete' ? { key, ...MISSING } : this.fresh(action === 'input' ? INPUT : key);
      const options = { critical: this.random.chance(0.3), ...this.timeout() };
      session.write([mutation], options, this.onAck(caller.logged('write', mutation, options)));
    }
  }

  override whyNotQuiescent(): string | undefined {
    const waiting = this.world.machines.find(
      ({ incarnation }) => incarnation?.session && this.clients.get(incarnation.session)?.pending,
    );
    if (waiting) return `loads: a call of getOrLoad at ${waiting.id} has not ended`;
    return this.hasReservations ? 'loads: the lease of a dead or hung loader has not expired' : undefined;
  }

  override close(): void {
    this.closed = true;
    super.close();
  }

  /** One caller, and often another soon after, with the same options so that the two can share a load. */
  private getOrLoad(caller: SimCaller, key: Key, options = this.loadOptions(key)): void {
    // The options apply to every key of a call, so a call takes only keys that have the same dependencies.
    const alike = RESULTS.filter((other) => this.dependsOn.get(other)?.length === this.dependsOn.get(key)?.length);
    const keys = this.random.chance(0.2) ? alike : [key];
    const acknowledged = new Map(this.acknowledged);
    const log = caller.logged(`getOrLoad ${keys}`, options);
    const call = this.clientOf(caller).getOrLoad(keys, this.loaderOf(caller), options, (results) => {
      if ('error' in results) return caller.note(`gets getOrLoad ${keys} ${results.error}`);
      for (const [key, result] of results) {
        log(result);
        this.checkResult(key, result, options, acknowledged.get(key) ?? 0);
      }
    });
    if (this.random.chance(0.05)) caller.later(this.delay(), () => call.withdraw(new Error('the caller cancelled')));
    if (this.random.chance(0.45)) caller.later(this.delay(), () => this.closed || this.getOrLoad(caller, key, options));
  }

  private checkResult(key: Key, { entry, source, stale }: LoadResult, options: LoadCallOptions, needed: number): void {
    demand(!stale || options.staleIfError, () => `loads: a caller that did not allow stale values got one for ${key}`);
    if (stale) this.tally.add('stale values from getOrLoad');
    if (source !== 'loader') return;
    this.tally.add(entry.version > 0 ? 'loaded values returned' : 'loaded values returned without being stored');
    const origin = this.origins.get(entry.data);
    demand(
      origin?.key === key,
      () => `loads: a caller got ${entry.data} for ${key}, but it was loaded for another key`,
    );
    demand(
      origin.generation >= needed,
      () => `loads: a caller got ${entry.data} for ${key}, whose loader began before a write that preceded the call`,
    );
  }

  private loadOptions(key: Key): LoadCallOptions {
    const tags = { dependsOn: this.dependsOn.get(key) ?? [] };
    return { tags, staleIfError: this.random.chance(0.3), fallback: this.random.chance(0.6), ...this.timeout() };
  }

  private clientOf(caller: SimCaller): LoadingClient {
    const machine = this.world.machines.find(({ incarnation }) => incarnation?.session === caller.session);
    demand(machine, () => `${caller.name} makes a call although it is not running`);
    const client = this.clients.get(caller.session) ?? new LoadingClient(caller, machine);
    this.clients.set(caller.session, client);
    return client;
  }

  private loaderOf(caller: SimCaller): RunLoader {
    return (keys, done) => {
      const values = keys.map((key) => this.beginLoad(key));
      this.endLoad(caller, keys, (ending) => {
        const loaded = (value: Mutation): LoaderValue => ({
          type: 'loaded',
          value,
          store: ending === 'fill',
          ttlMs: value.ttlMs,
        });
        if (ending === 'hang') this.hang(caller, () => done(values.map(loaded)));
        else done(values.map((value) => (ending === 'fail' ? { type: 'error', error: 'it threw' } : loaded(value))));
      });
      return { cancel: () => caller.note(`is told to stop its load of ${keys}`) };
    };
  }

  private requestLease(caller: SimCaller, key: Key): void {
    const holdMs = this.leaseMs * this.random.pick([0.3, 1, 3]);
    const options = {
      dependsOn: this.dependsOn.get(key),
      holdMs,
      failFast: this.random.chance(0.3),
      ...this.timeout(),
    };
    const log = caller.logged(`requestLoadLease ${key}`, options);
    const operation = caller.session.requestLoadLease(key, options, (result) => {
      log(result);
      if (result.type === 'load-lease') this.loadUnder(result, caller, key);
    });
    if (this.random.chance(0.04))
      caller.later(this.random.between(0, 10 * this.plan.latencyMs), () => operation.cancel());
  }

  private loadUnder(lease: LoadLease, caller: SimCaller, key: Key): void {
    const mutation = this.beginLoad(key);
    this.endLoad(caller, [key], (ending) => {
      if (ending === 'fill') lease.fill(mutation, this.timeout(), caller.logged('fill', mutation));
      else if (ending === 'hang') this.hang(caller, () => lease.abandon());
      else lease.abandon(ending === 'fail' ? 'it threw' : undefined);
    });
  }

  /** A loader reads its source as soon as it begins, which gives a write the longest time to supersede the load. */
  private beginLoad(key: Key): Mutation {
    const ttlMs = this.random.chance(0.5) ? Math.ceil(this.leaseMs / 10) : undefined;
    const mutation = { ...this.fresh(key), ttlMs, tags: { dependsOn: this.dependsOn.get(key) ?? [] } };
    this.origins.set(mutation.data, { key, generation: this.committed.get(key) ?? 0 });
    return mutation;
  }

  /** After a random delay, the loader ends in a random way, or its whole process dies. */
  private endLoad(
    caller: SimCaller,
    keys: readonly Key[],
    end: (ending: 'fill' | 'skip' | 'fail' | 'hang') => void,
  ): void {
    const ending = this.random.weighted({ fill: 16, skip: 1, fail: 1, hang: 1, die: this.plan.gentle ? 0 : 0.5 });
    caller.later(this.delay(), () => {
      caller.note(`ends its load of ${keys}: ${ending}`);
      if (ending === 'die') caller.die();
      else end(ending);
    });
  }

  private delay(): number {
    return this.leaseMs * this.random.pick([0, 0.02, 0.1, 0.1, 0.6]);
  }

  private onAck(log: (result: WriteAck | Failure) => void): (result: WriteAck | Failure) => void {
    return (result) => {
      log(result);
      if (result.type === 'failure') return;
      for (const [key, generation] of this.begunByVersion.get(result.version) ?? []) {
        this.acknowledged.set(key, Math.max(generation, this.acknowledged.get(key) ?? 0));
      }
    };
  }

  /** `Dependents` has seen this commit already, and has superseded the loads that depend on the commit's groups. */
  private onCommit(commit: Commit): void {
    const operation = this.oracle.writeOf(commit)?.operation;
    if (operation?.type === 'clear' && operation.cache === 'results') for (const key of RESULTS) this.supersede(key);
    for (const { key, data } of commit.changes) {
      if (!RESULTS.includes(key)) continue;
      if (commit.fill) this.tally.add('loaded values kept');
      const current = !commit.fill || this.origins.get(data)?.generation === (this.committed.get(key) ?? 0);
      demand(current, () => `loads: ${data} was kept for ${key}, although a write came after its loader began`);
      this.supersede(key);
    }
    if (this.begun.size === 0) return;
    if (commit.receipt) this.begunByVersion.set(commit.receipt.version, this.begun);
    this.begun = new Map();
  }

  private supersede(key: Key): void {
    const generation = (this.committed.get(key) ?? 0) + 1;
    this.committed.set(key, generation);
    this.begun.set(key, generation);
    this.leases.supersede(key);
  }
}
