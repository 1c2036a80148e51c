/** What every store must do, as checks on the `Store` interface. */
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { type Change, type Commit, type Entry, type Key, keyOf, MISSING, type Value } from '@tiercache/core';
import type { Codec } from '../module/store.ts';
import type { CacheStore, DropListener } from '../store.ts';

export interface ContractCheck {
  readonly name: string;
  /** Rejects if the store breaks the contract. */
  run(): Promise<void>;
}

export interface StoreUnderTest {
  /** Opens the store, as a database node does when it starts. */
  open(onDrop: DropListener): CacheStore;
  readonly codec: Codec;
  readonly values?: readonly unknown[] | undefined;
  /** Whether a value outlives the database node. */
  readonly lasts: boolean;
}

export const CONTRACT_CACHE = 'contract';

const VALUES: readonly unknown[] = [
  'one',
  'two',
  '',
  'naïve 🙂',
  '42',
  42,
  false,
  null,
  { list: [1, 'a', null], nested: { yes: true } },
  Buffer.of(0, 255, 128, 10),
];

/** The state of one run of one check. It acts as the database node, which assigns versions and keeps the time. */
class CheckRun {
  store: CacheStore;
  now = Date.now();
  readonly dropped = new Map<Key, number>();
  private readonly prefix = `tiercache-contract-${randomUUID()}-`;
  private readonly written = new Set<Key>();
  private version = 0;

  constructor(readonly subject: StoreUnderTest) {
    this.store = this.restart();
  }

  get values(): readonly unknown[] {
    return this.subject.values ?? VALUES;
  }

  restart(): CacheStore {
    this.store = this.subject.open((key, version) => this.dropped.set(key, version));
    return this.store;
  }

  key(name: string | number): Key {
    return keyOf(CONTRACT_CACHE, this.prefix + name);
  }

  /** Builds a change that sets the key to the sample value at `index`. */
  put(name: string | number, index: number, more: Partial<Change> = {}): Change {
    return this.change(this.key(name), { ...this.subject.codec.encodeValue(this.values[index]), ...more });
  }

  erase(name: string): Change {
    return this.change(this.key(name), MISSING);
  }

  async commit(changes: readonly Change[], more: Partial<Commit> = {}): Promise<void> {
    for (const { key } of changes) this.written.add(key);
    const plain = { cache: CONTRACT_CACHE, now: this.now, removals: [], fill: false, receipt: undefined };
    await this.store.commit({ ...plain, changes, ...more });
  }

  load(key: Key, critical = false): Promise<Entry | undefined> {
    const assignVersion = () => ({ version: ++this.version, expiresAt: undefined });
    return this.store.load(key, { now: this.now, critical, assignVersion });
  }

  /**
   * Asserts that a load returns the change's value. If the store is durable, the load is critical, so that it reaches
   * the source. The values are compared after decoding, so the order of JSON properties does not matter.
   */
  async expectValue(change: Change): Promise<void> {
    const { decodeValue } = this.subject.codec;
    const entry = await this.load(change.key, this.subject.lasts);
    assert.deepEqual(decodeValue(entry ?? MISSING), decodeValue(change));
  }

  async cleanUp(): Promise<void> {
    // One by one, so that a key which cannot be deleted leaves no other behind.
    const deletes = [...this.written].map((key) => this.commit([this.change(key, MISSING)]));
    const results = await Promise.allSettled(deletes);
    await this.store.close();
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  private change(key: Key, value: Value & Partial<Change>): Change {
    return { key, version: ++this.version, ...value };
  }
}

const CHECKS: Readonly<Record<string, (trial: CheckRun) => Promise<void>>> = {
  async 'a key that was never written is missing'(t) {
    assert.equal(await t.load(t.key('a')), undefined, 'load must give undefined for a missing key; null is a value');
  },

  async 'every value comes back as it went in'(t) {
    for (const index of t.values.keys()) {
      const change = t.put(index, index);
      await t.commit([change]);
      await t.expectValue(change);
    }
  },

  async 'a write replaces the value, and its version stays'(t) {
    await t.commit([t.put('a', 0)]);
    const change = t.put('a', 1);
    await t.commit([change]);
    assert.equal((await t.load(change.key))?.version, change.version);
    await t.expectValue(change);
    const entry = await t.load(change.key);
    assert.deepEqual(await t.load(change.key, t.subject.lasts), entry, 'two loads of one value must agree');
  },

  async 'a delete removes its key alone, and may be repeated'(t) {
    const other = t.put('ab', 1);
    await t.commit([t.put('a', 0), other]);
    for (const change of [t.erase('a'), t.erase('a')]) {
      await t.commit([change]);
      await t.expectValue(change);
    }
    await t.expectValue(other);
  },

  async 'keys that look alike stay apart'(t) {
    const names = ['k', 'K', 'k ', 'k/k', 'k%2Fk', "k'", 'é', 'e'];
    for (const name of names) {
      assert.equal(await t.load(t.key(name)), undefined, `the key that ends in "${name}" has another key's value`);
      const change = t.put(name, 0);
      await t.commit([change]);
      await t.expectValue(change);
    }
  },

  async 'writes of different keys may overlap'(t) {
    const changes = Array.from({ length: 20 }, (_, i) => t.put(i, i % 2));
    const results = await Promise.allSettled(changes.map((change) => t.commit([change])));
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    await Promise.all(changes.map((change) => t.expectValue(change)));
  },

  async 'a condition that does not hold applies nothing'(t) {
    const first = t.put('a', 0, { ifVersion: 0 });
    await t.commit([first]);
    for (const ifVersion of [0, first.version + 1]) {
      await assert.rejects(t.commit([t.put('b', 1), t.put('a', 1, { ifVersion })]), { code: 'CONFLICT' });
    }
    assert.equal(await t.load(t.key('b')), undefined);
    const second = t.put('a', 1, { ifVersion: first.version });
    await t.commit([second]);
    await t.expectValue(second);
  },

  async 'a fill is kept and listed until it is removed'(t) {
    const { key, ...entry } = t.put('a', 0);
    await t.commit([{ key, ...entry }], { fill: true });
    assert.deepEqual(await t.load(key), entry);
    assert.deepEqual(await t.store.keys(CONTRACT_CACHE), [key]);
    const listed = [];
    for await (const stored of t.store.entries(CONTRACT_CACHE)) listed.push(stored);
    assert.deepEqual(listed, [{ key, entry }]);
    await t.commit([], { removals: [key] });
    assert.equal(await t.load(key), undefined);
    assert.deepEqual(await t.store.keys(CONTRACT_CACHE), []);
  },

  async 'an expired entry counts as missing, and is freed unread'(t) {
    const expiresAt = t.now + 60_000;
    const due = t.put('due', 0, { expiresAt });
    await t.commit([due, t.put('later', 0, { expiresAt: expiresAt + 1 }), t.put('renewed', 0, { expiresAt })], {
      fill: true,
    });
    t.now = expiresAt;
    await t.commit([t.put('renewed', 1, { ifVersion: 0 })]);
    await t.store.expire(t.now);
    assert.deepEqual([...t.dropped], [[due.key, due.version]]);
    assert.deepEqual((await t.store.keys(CONTRACT_CACHE)).sort(), [t.key('later'), t.key('renewed')]);
    assert.equal((await t.load(t.key('later')))?.expiresAt, expiresAt + 1);
  },

  async 'a restart keeps a value only if the store says that it lasts'(t) {
    const change = t.put('a', 0);
    await t.commit([change]);
    t.restart();
    await t.expectValue(t.subject.lasts ? change : t.erase('a'));
  },
};

export function checksOf(subject: StoreUnderTest): ContractCheck[] {
  return Object.entries(CHECKS).map(([name, check]) => ({
    name,
    async run() {
      const trial = new CheckRun(subject);
      try {
        await check(trial);
      } catch (error) {
        // The check's own failure says more than the clean-up's, which probably has the same cause.
        await trial.cleanUp().catch(() => {});
        throw error;
      }
      await trial.cleanUp();
    },
  }));
}
