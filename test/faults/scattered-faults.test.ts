import { beforeEach, expect, test } from 'vitest';
import { CHAIN, eventually, freshKeys, repeat, useCluster } from '../support/index.ts';

const cluster = useCluster({
  nodes: { ...CHAIN, 'l1-2': {}, 'l1-3': {}, 'l1-4': { guest: true } },
  file: { caches: { carts: { store: 'scattered' } } },
});
beforeEach(() => cluster.settle());

async function statusJson() {
  return JSON.parse((await cluster.cli(['status', '--config', cluster.config, '--json'])).stdout);
}

test('a kill, a join and a pause, with writes going on, lose nothing and bring no deleted key back', async () => {
  const cache = (await cluster.connect('l2-1')).cache('carts');
  const [untouched, deleted, busy] = [freshKeys(200), freshKeys(50), freshKeys(20)];
  await cache.setMany(new Map([...untouched, ...deleted].map((key) => [key, key])));
  await Promise.all(deleted.map((key) => cache.delete(key)));

  // A write that is lost, or applied twice, fails the next one's condition.
  const versions = new Map();
  const writing = repeat((round) =>
    Promise.all(
      busy.map(async (key) => {
        const options = { ifVersion: versions.get(key) ?? 0, timeout: 20_000 };
        if (round % 3 === 2) await cache.delete(key, options).then(() => versions.delete(key));
        else versions.set(key, (await cache.set(key, round, options)).version);
      }),
    ),
  );
  async function expectIntactWith(members) {
    await cluster.settle(members);
    await writing.advance();
    expect(await cache.getMany([...untouched, ...deleted])).toEqual([...untouched, ...deleted.map(() => undefined)]);
  }

  await writing.advance();
  // The L1 that the writes come in through, so it has every replica.
  await cluster.node('l1-1').kill();
  await expectIntactWith(['l1-2', 'l1-3']);
  await cluster.node('l1-4').start();
  await expectIntactWith(['l1-2', 'l1-3', 'l1-4']);

  cluster.node('l1-3').pause();
  await expectIntactWith(['l1-2', 'l1-4']);
  // The paused primary still has values for some of these.
  const late = untouched.splice(0, 50);
  await Promise.all(late.map((key) => cache.delete(key)));
  deleted.push(...late);
  cluster.node('l1-3').resume();
  const members = ['l1-2', 'l1-3', 'l1-4'];
  await expectIntactWith(members);

  await writing.stop();
  for (const key of busy) expect((await cache.getEntry(key))?.version).toBe(versions.get(key));
  const liveKeys = untouched.length + versions.size;
  await eventually(async () => {
    const copies = ['scatteredPrimaries', 'scatteredBackups'].map((table) => cluster.total(table, members));
    expect(await Promise.all(copies)).toEqual([liveKeys, liveKeys]);
  });
  expect(await statusJson()).toMatchObject({ settled: true, possibleLosses: 0 });
});

test('two kills at once are reported as a possible loss, and the last L1 goes on, unsettled', async () => {
  const cache = (await cluster.connect('l2-1')).cache('carts');
  const before = await cluster.node('db').measure('possibleLosses');
  await Promise.all(['l1-2', 'l1-3'].map((id) => cluster.node(id).kill()));
  await eventually(async () => expect((await cluster.node('db').status()).view?.members).toHaveLength(1));
  expect(await statusJson()).toMatchObject({ settled: false, possibleLosses: before + 1 });
  expect(cluster.node('db').log).toMatch(/(warn|error).*l1-[23]/i);

  await cache.set('after', 'one copy');
  expect(await cache.get('after')).toBe('one copy');
});
