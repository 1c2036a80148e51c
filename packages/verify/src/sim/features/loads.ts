import { type Commit, type Key, type LoadLease, MISSING } from '@tiercache/core';
import type { Caller } from '../caller.ts';
import { demand } from '../violation.ts';
import { Dependents } from './dependents.ts';
import { Feature, type Setting } from './feature.ts';
import { LoadRights } from './load-rights.ts';

const INPUT = 'inputs/a';
const RESULTS = ['results/a', 'results/b'];

/** Loaders that are quick, slow, failing, hung or dead, in a race with writes to their keys and to their input. */
export class Loads extends Feature {
  private readonly rights = new LoadRights(this.world, RESULTS);
  private readonly dependsOn = new Map(RESULTS.map((key) => [key, this.random.pick([[], ['inputs'], ['inputs']])]));
  /** For each key, how many writes have changed what its loader would find. */
  private readonly changes = new Map<Key, number>();
  /** For each loaded value, that count when its loader began. */
  private readonly bases = new Map<string, number | undefined>();

  constructor(setting: Setting) {
    super(setting);
    new Dependents(setting, [INPUT, ...RESULTS]).onWritten = (groups) => {
      for (const [key, own] of this.dependsOn) if (own.some((group) => groups.has(group))) this.beat(key);
    };
    this.world.disk.watchers.push((commit) => this.onCommit(commit));
  }

  act(caller: Caller): void {
    const key = this.random.pick(RESULTS);
    const { session } = caller;
    if (this.random.chance(0.1)) this.world.disk.evict(key);
    const action = this.random.weighted({
      claim: 12,
      read: 8,
      input: 3,
      delete: 3,
      write: 0.5,
      invalidate: 1,
      clear: 0.5,
    });
    if (action === 'claim' || action === 'read') this[action](caller, key);
    else if (action === 'invalidate') session.invalidate('inputs', this.timeout(), caller.logged('invalidate inputs'));
    else if (action === 'clear') session.clear('results', this.timeout(), caller.logged('clear results'));
    else {
      const mutation = action === 'delete' ? { key, ...MISSING } : this.fresh(action === 'input' ? INPUT : key);
      const options = { critical: this.random.chance(0.3), ...this.timeout() };
      session.write([mutation], options, caller.logged('write', mutation, options));
    }
  }

  override unrest(): string | undefined {
    return this.holding ? 'loads: the right of a dead or hung loader has not lapsed' : undefined;
  }

  private claim(caller: Caller, key: Key): void {
    const holdMs = this.leaseMs * this.random.pick([0.3, 1, 3]);
    const options = {
      dependsOn: this.dependsOn.get(key),
      holdMs,
      failFast: this.random.chance(0.3),
      ...this.timeout(),
    };
    const log = caller.logged(`claim ${key}`, options);
    const operation = caller.session.requestLoadLease(key, options, (result) => {
      log(result);
      if (result.type === 'right') this.load(caller, key, result);
    });
    if (this.random.chance(0.04))
      caller.later(this.random.between(0, 10 * this.plan.latencyMs), () => operation.cancel());
  }

  /** The loader looks at its data at once, which gives a write the longest time to beat it. */
  private load(caller: Caller, key: Key, right: LoadLease): void {
    const ttlMs = this.random.chance(0.5) ? Math.ceil(this.leaseMs / 10) : undefined;
    const mutation = { ...this.fresh(key), ttlMs, tags: { dependsOn: this.dependsOn.get(key) ?? [] } };
    const ending = this.random.weighted({ fill: 16, skip: 1, fail: 1, hang: 1, die: this.plan.gentle ? 0 : 0.5 });
    this.bases.set(mutation.data, this.changes.get(key));
    caller.later(this.leaseMs * this.random.pick([0, 0.02, 0.1, 0.1, 0.6]), () => {
      caller.note(`ends its load of ${key}: ${ending}`);
      if (ending === 'fill') right.fill(mutation, this.timeout(), caller.logged('fill', mutation));
      else if (ending === 'die') caller.die();
      else if (ending === 'hang') this.hang(caller, () => right.abandon());
      else right.abandon(ending === 'fail' ? 'it threw' : undefined);
    });
  }

  private onCommit(commit: Commit): void {
    if (this.oracle.orderOf(commit)?.clears === 'results') for (const key of RESULTS) this.beat(key);
    for (const { key, data } of commit.changes) {
      if (!RESULTS.includes(key)) continue;
      if (commit.fill) this.tally.add('loaded values kept');
      const current = !commit.fill || this.bases.get(data) === this.changes.get(key);
      demand(current, () => `loads: ${data} was kept for ${key}, although a write came after its loader began`);
      this.beat(key);
    }
  }

  private beat(key: Key): void {
    this.changes.set(key, (this.changes.get(key) ?? 0) + 1);
    this.rights.beat(key);
  }
}
