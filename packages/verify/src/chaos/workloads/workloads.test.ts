import { TiercacheError } from '@tiercache/core';
import { describe, expect, test } from 'vitest';
import { Random } from '../../random.ts';
import { answered, InvariantAudit } from '../audit.ts';
import { Recorder } from '../recorder.ts';
import { BankWorkload } from './bank.ts';
import { ExpiryWorkload } from './expiry.ts';
import { LoadWorkload } from './loads.ts';
import { WriteSkewWorkload } from './write-skew.ts';

/** An in-memory model of the part of the client that the workloads use. It is correct except for `flaw`. */
function modelClient(flaw) {
  const entries = new Map();
  const changedAt = new Map();
  let version = 0;

  const read = (key) => {
    const entry = entries.get(key);
    const expired = entry?.expiresAt <= performance.now() && flaw !== 'ignores ttl';
    const outdated = entry?.dependsOn?.some((group) => changedAt.get(group) > entry.baseVersion);
    return expired || outdated || entry?.value === undefined ? undefined : entry;
  };
  const write = (key, value, { ttl, group, dependsOn } = {}, baseVersion = version) => {
    entries.set(key, {
      value,
      version: ++version,
      source: 'near',
      expiresAt: performance.now() + ttl,
      dependsOn,
      baseVersion,
    });
    if (group && flaw !== 'ignores group') changedAt.set(group, version);
    return { version };
  };
  const getOrLoadEntry = async (key, loader, options) => {
    const found = read(key);
    if (found) return found;
    const baseVersion = version;
    const value = await loader();
    write(key, value, options, flaw === 'keeps a superseded load' ? version : baseVersion);
    return { value, source: 'loader' };
  };

  function begin() {
    const reads = new Map();
    const writes = new Map();
    const listeners = [];
    const get = async (key) => {
      reads.set(key, read(key));
      return read(key)?.value;
    };
    const apply = () => {
      for (const [key, value] of writes) write(key, value);
    };
    return {
      cache: () => ({
        get,
        getMany: (keys) => Promise.all(keys.map(get)),
        set: async (key, value) => writes.set(key, value),
        delete: async (key) => writes.set(key, undefined),
      }),
      on: (_event, listener) => listeners.push(listener),
      prepare: async () => {},
      rollback: async () => flaw === 'ignores rollback' && apply(),
      async commit() {
        for (const [key, entry] of reads) {
          if (flaw === 'checks nothing' || (flaw === 'checks written keys only' && !writes.has(key))) continue;
          if (read(key) !== entry) throw new TiercacheError('CONFLICT', key);
        }
        if (flaw !== 'loses commits') apply();
        for (const listener of listeners) listener();
      },
    };
  }

  return {
    begin,
    cache: (name) => {
      const scoped = (key) => (name.endsWith('views') ? `${name}/${key}` : key);
      return {
        get: async (key) => read(scoped(key))?.value,
        getEntry: async (key) => read(key),
        set: async (key, value, options) => write(key, value, options),
        getOrLoadEntry,
        getOrLoad: async (key, ...rest) => (await getOrLoadEntry(scoped(key), ...rest)).value,
      };
    },
    invalidate: async (group) => flaw !== 'ignores invalidate' && changedAt.set(group, ++version),
    async transaction(work) {
      const tx = begin();
      const result = await work(tx);
      await tx.commit();
      return result;
    },
  };
}

async function run(Workload, flaw) {
  const audit = new InvariantAudit();
  const workload = new Workload({ audit, recorder: new Recorder(), leaseMs: 20 });
  const app = { id: 'app', client: modelClient(flaw) };
  const worker = async (seed) => {
    const random = new Random(seed);
    for (let step = 0; step < 60; step++) await workload.step(app, random);
  };
  await Promise.all(Array.from({ length: 16 }, (_, seed) => worker(seed)));
  expect(await workload.finish([app])).toBe(true);
  return audit;
}

describe.concurrent('a workload', () => {
  test.each([
    ['loads', LoadWorkload],
    ['expiries', ExpiryWorkload],
    ['transfers', BankWorkload],
    ['rotas', WriteSkewWorkload],
  ])('checks %s, and finds nothing wrong with a sound cache', async (check, Workload) => {
    const { violations, checks } = await run(Workload, undefined);
    expect(violations).toEqual([]);
    expect(checks[check]).toBeGreaterThan(0);
  });

  test.each([
    ['ignores group', LoadWorkload, 'G3'],
    ['ignores invalidate', LoadWorkload, 'G3'],
    ['keeps a superseded load', LoadWorkload, 'G3'],
    ['ignores ttl', ExpiryWorkload, 'expiry'],
    ['checks nothing', BankWorkload, 'serializability'],
    ['ignores rollback', BankWorkload, 'serializability'],
    ['loses commits', BankWorkload, 'G3'],
    ['checks written keys only', WriteSkewWorkload, 'serializability'],
  ])('catches a cache that %s', async (flaw, Workload, guarantee) => {
    expect((await run(Workload, flaw)).violations).toContainEqual(expect.objectContaining({ guarantee }));
  });
});

test('an error that no fault explains ends the run', async () => {
  const failing = (code) => Promise.reject(new TiercacheError(code, 'refused'));
  expect([await answered(failing('UNAVAILABLE')), await answered(failing('CONFLICT'))]).toEqual([false, true]);
  await expect(answered(failing('INVALID'))).rejects.toMatchObject({ code: 'INVALID' });
});
