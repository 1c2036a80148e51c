/** `Copies` under each policy against a model that keeps plain arrays, and counts them afresh for every decision. */
import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Counters } from '../counters.ts';
import { customPolicy } from '../eviction/custom.ts';
import { POLICIES } from '../eviction/policies.ts';
import { COPY_OVERHEAD_BYTES, Copies } from './copies.ts';

const bytesOf = (items) => items.reduce((sum, { key, size }) => sum + key.length + size + COPY_OVERHEAD_BYTES, 0);
const exceeds = (items, { maxBytes = Infinity, maxEntries = Infinity } = {}) =>
  items.length > maxEntries || bytesOf(items) > maxBytes;

/** Which rare turns the model took, over all runs. */
const seen = new Set();

/** Items stand in the order in which they came, or with `recent`, in which they were last read. */
class ModelQueue {
  items = [];

  constructor(readonly rule) {}

  add(item) {
    this.items.push(item);
  }

  touch(item) {
    item.uses++;
    if (this.rule.recent) this.items = [...this.items.filter((other) => other !== item), item];
  }

  remove(key) {
    this.items = this.items.filter((item) => item.key !== key);
  }

  evict() {
    const item = this.rule.pick(this.items);
    this.remove(item.key);
    return item;
  }
}

class ModelS3Fifo {
  small = [];
  main = [];
  ghosts = [];
  olderGhosts = [];

  get items() {
    return [...this.small, ...this.main];
  }

  add(item) {
    const ghosts = [this.ghosts, this.olderGhosts].find((keys) => keys.includes(item.key));
    ghosts?.splice(ghosts.indexOf(item.key), 1);
    if (ghosts) seen.add('a ghost returned');
    (ghosts ? this.main : this.small).push(item);
  }

  touch(item) {
    item.uses = Math.min(3, item.uses + 1);
  }

  remove(key) {
    this.small = this.small.filter((item) => item.key !== key);
    this.main = this.main.filter((item) => item.key !== key);
  }

  evict() {
    const count = this.items.length;
    if (this.small.length < count / 10) {
      const item = this.main.shift();
      if (item.uses === 0) return item;
      seen.add('another round');
      this.main.push({ ...item, uses: item.uses - 1 });
      return this.evict();
    }
    const item = this.small.shift();
    if (item.uses >= 2) {
      seen.add('promoted');
      this.main.push({ ...item, uses: 0 });
      return this.evict();
    }
    if (this.ghosts.length >= 0.6 * count) [this.olderGhosts, this.ghosts] = [this.ghosts, []];
    this.ghosts.push(item.key);
    return item;
  }
}

class Model {
  caches = new Map();
  letGo = [];

  constructor(
    readonly capacity,
    readonly limits,
    readonly newCache,
  ) {}

  get items() {
    return [...this.caches.values()].flatMap(({ items }) => items);
  }

  find(key) {
    return this.items.find((item) => item.key === key);
  }

  install(key, version, size) {
    const [name] = key.split('/');
    if (!this.caches.has(name)) this.caches.set(name, this.newCache());
    const [cache, limit] = [this.caches.get(name), this.limits.get(name)];
    const item = { key, version, size, suspect: false, uses: 0 };
    if (exceeds([item], limit) || exceeds([item], this.capacity)) {
      seen.add('too large');
      cache.remove(key);
      this.letGo.push(key);
      return;
    }
    const old = this.find(key);
    if (old) Object.assign(old, item, { uses: old.uses });
    const incoming = old ? [] : [item];
    while (exceeds([...cache.items, ...incoming], limit)) this.evictFrom(cache);
    while (exceeds([...this.items, ...incoming], this.capacity)) {
      const [largest] = [cache, ...this.caches.values()].sort((a, b) => bytesOf(b.items) - bytesOf(a.items));
      if (largest !== cache) seen.add('another cache paid');
      if (old) seen.add('a copy grew');
      this.evictFrom(largest);
    }
    if (!old) cache.add(item);
  }

  evictFrom(cache) {
    const { key, suspect } = cache.evict();
    if (!suspect) this.letGo.push(key);
  }

  use(key) {
    const item = this.find(key);
    if (!item || item.suspect) return undefined;
    this.caches.get(key.split('/')[0]).touch(item);
    return item.version;
  }
}

const key = fc
  .tuple(fc.constantFrom('a', 'a', 'a', 'a', 'b', 'c'), fc.oneof(fc.nat(3), fc.nat(20)))
  .map((parts) => parts.join('/'));
const size = fc.oneof({ arbitrary: fc.nat(100), weight: 9 }, fc.nat(3000));
const step = fc.oneof(
  { arbitrary: fc.record({ type: fc.constant('install'), key, size }), weight: 50 },
  { arbitrary: fc.record({ type: fc.constant('use'), key, times: fc.integer({ min: 1, max: 5 }) }), weight: 40 },
  { arbitrary: fc.record({ type: fc.constant('drop'), key }), weight: 8 },
  fc.record({ type: fc.constantFrom('suspectAll', 'dropAll') }),
);
const limit = (requiredKeys) => fc.record({ maxBytes: fc.nat(8000), maxEntries: fc.nat(24) }, { requiredKeys });
const limits = fc.dictionary(fc.constantFrom('a', 'b'), limit([])).map((byName) => new Map(Object.entries(byName)));

const STEPS = {
  install(copies, model, { key, size }, version) {
    copies.install(key, { version, kind: 'text', data: 'x'.repeat(size) });
    model.install(key, version, size);
  },
  use(copies, model, { key, times }) {
    const byName = () => copies.use(copies.findByName(...key.split('/')), 0)?.entry;
    for (let i = 0; i < times; i++)
      expect((i % 2 ? copies.use(copies.find(key), 0)?.entry : byName())?.version).toBe(model.use(key));
  },
  drop(copies, model, { key }) {
    copies.drop(key);
    for (const cache of model.caches.values()) cache.remove(key);
  },
  suspectAll(copies, model) {
    copies.markAllSuspect();
    for (const item of model.items) item.suspect = true;
  },
  dropAll(copies, model) {
    copies.dropAll();
    model.caches.clear();
  },
};

function newestFirst() {
  const keys = new Set();
  function evict() {
    const newest = [...keys].at(-1);
    keys.delete(newest);
    return newest;
  }
  return { add: (key) => keys.add(key), touch() {}, remove: (key) => keys.delete(key), evict };
}

const oldest = (items) => items[0];
const leastUsed = (items) => items.toSorted((a, b) => a.uses - b.uses)[0];
const MODELS = {
  's3-fifo': () => new ModelS3Fifo(),
  fifo: () => new ModelQueue({ pick: oldest }),
  lru: () => new ModelQueue({ pick: oldest, recent: true }),
  lfu: () => new ModelQueue({ pick: leastUsed, recent: true }),
  custom: () => new ModelQueue({ pick: (items) => items.at(-1) }),
  broken: () => new ModelQueue({ pick: oldest }),
};
const FACTORIES = {
  ...POLICIES,
  custom: customPolicy(newestFirst),
  broken: customPolicy(() => ({ evict: () => 'unknown' })),
};

test.each(Object.keys(FACTORIES))('%s keeps, serves and lets go of the same copies as a naive model', (name) => {
  seen.clear();
  const steps = fc.array(step, { maxLength: 300, size: 'max' });
  const property = fc.property(limit(['maxBytes']), limits, steps, (capacity, limits, steps) => {
    const letGo = [];
    const copies = new Copies(
      { ...capacity, eviction: FACTORIES[name] },
      limits,
      new Counters(),
      (key) => letGo.push(key),
      { admits: () => true, idleMs: () => undefined, time: () => 0, indexByName: true },
    );
    const model = new Model(capacity, limits, MODELS[name]);
    for (const [index, step] of steps.entries()) {
      STEPS[step.type](copies, model, step, index + 1);
      const kept = [...copies.statuses()].map(({ key, entry, state }) => `${key} ${entry.version} ${state}`);
      const wanted = model.items.map(
        ({ key, version, suspect }) => `${key} ${version} ${suspect ? 'suspect' : 'live'}`,
      );
      deepStrictEqual(
        { kept: kept.sort(), bytes: copies.bytes, letGo: letGo.splice(0) },
        { kept: wanted.sort(), bytes: bytesOf(model.items), letGo: model.letGo.splice(0) },
      );
    }
  });
  fc.assert(property, { numRuns: 150 });
  const ownTurns = name === 's3-fifo' ? ['promoted', 'another round', 'a ghost returned'] : [];
  expect(seen).toEqual(new Set([...ownTurns, 'too large', 'a copy grew', 'another cache paid']));
});
