import { describe, expect, test } from 'vitest';
import { eventually, FORK, freshKey, freshKeys, useCluster } from '../support/index.ts';

// Faults strike the first branch. The second, under l2-2, is where other clients go on writing.
const cluster = useCluster({ nodes: { ...FORK, 'client-1': { parent: 'l2-1' } } });

const FAULTS = { SIGKILL: (node) => node.kill(), SIGSTOP: (node) => node.pause() };

/** Gives `caller` and the whole first branch old copies of a key for each operation, but for the Read, which misses. */
async function prepare(caller) {
  const keys = { read: freshKey(), critRead: freshKey(), write: freshKey(), critWrite: freshKey() };
  for (const key of Object.values(keys)) await cluster.node('l2-2').set(key, 'old');
  for (const key of [keys.critRead, keys.write, keys.critWrite]) {
    expect([await caller.get(key), await cluster.node('client-1').get(key)]).toEqual(['old', 'old']);
  }
  return keys;
}

async function expectAllFour(caller, keys, current) {
  const [read, critRead] = await Promise.all([
    caller.get(keys.read),
    caller.get(keys.critRead, { critical: true }),
    caller.set(keys.write, 'written'),
    caller.set(keys.critWrite, 'crit-written', { critical: true }),
  ]);
  expect({ read, critRead }).toEqual({ read: 'old', critRead: current });
  expect([await caller.get(keys.write), await caller.get(keys.critWrite)]).toEqual(['written', 'crit-written']);
}

describe.each(Object.keys(FAULTS))('Read, Write, CritRead and CritWrite through %s', (signal) => {
  test.each([['client-1'], ['l2-1'], ['l1-1'], ['l1-1', 'l2-1', 'client-1'], ['l1-1', 'l1-2']].map((ids) => [ids]))(
    'of %j succeed, and no old value comes back afterwards (G3, G6)',
    async (ids) => {
      const library = await cluster.cache(['l2-1', 'l2-2']);
      const callers = ids.includes('client-1') ? [library] : [library, cluster.node('client-1')];
      const keys = await Promise.all(callers.map(prepare));

      await Promise.all(ids.map((id) => FAULTS[signal](cluster.node(id))));
      await Promise.all(keys.map(({ critRead }) => cluster.node('l2-2').set(critRead, 'changed')));
      await Promise.all(callers.map((caller, i) => expectAllFour(caller, keys[i], 'changed')));

      await Promise.all(ids.map((id) => cluster.node(id).heal()));
      for (const id of ids) expect(await cluster.node(id).get(keys[0].critWrite)).toBe('crit-written');
      for (const { critRead, write, critWrite } of keys) {
        await cluster.expectEverywhere({ [critRead]: 'changed', [write]: 'written', [critWrite]: 'crit-written' });
      }
    },
  );

  test('of the database wait for it, and succeed once it is back (G1)', async () => {
    const callers = [await cluster.cache(['l2-1', 'l2-2']), cluster.node('client-1')];
    const keys = await Promise.all(callers.map(prepare));

    await FAULTS[signal](cluster.node('db'));
    const comeBack = async () => {
      await eventually(async () => expect((await cluster.node('l1-1').status()).serving).toBe(false));
      await cluster.node('db').heal();
    };
    await Promise.all([comeBack(), ...callers.map((caller, i) => expectAllFour(caller, keys[i], 'old'))]);

    for (const { write, critWrite } of keys) {
      await cluster.expectEverywhere({ [write]: 'written', [critWrite]: 'crit-written' });
    }
  });
});

describe('failover (R12)', () => {
  test('an L2 moves to the database and home again, and sees the writes of the gap and after it', async () => {
    const [inGap, afterGap] = freshKeys(2);
    const [l2, writer] = [cluster.node('l2-1'), cluster.node('l2-2')];
    const reader = await cluster.cache('l2-1');
    for (const key of [inGap, afterGap]) await reader.set(key, 'old');

    cluster.node('l1-1').pause();
    await writer.set(inGap, 'in the gap');
    await eventually(() => l2.expectServingUnder('db'));
    await writer.set(afterGap, 'while away');
    await eventually(async () => expect(await reader.getMany([inGap, afterGap])).toEqual(['in the gap', 'while away']));

    cluster.node('l1-1').resume();
    await eventually(() => l2.expectServingUnder('l1-1'));
    await writer.set(afterGap, 'at home', { critical: true });
    expect(await reader.getMany([inGap, afterGap])).toEqual(['in the gap', 'at home']);
  });

  test('a client node moves to another L2 and home again', async () => {
    const client = cluster.node('client-1');
    await cluster.node('l2-1').admin.crash();
    await eventually(() => client.expectServingUnder('l2-2'));
    await cluster.node('l2-1').admin.recover();
    await eventually(() => client.expectServingUnder('l2-1'));
  });

  test('a client that moves to an L2 which is behind still reads its own write (G5, R9)', async () => {
    const key = freshKey();
    const proxy = await cluster.proxyTo('l2-1');
    const cache = await cluster.cache([proxy, 'l2-2'], { nearCache: false });
    await cluster.node('l2-2').set(key, 'old');

    await cluster.node('l2-2').admin.delay(350, { on: 'update' });
    await cache.set(key, 'mine');
    proxy.cut();

    expect(await cache.get(key)).toBe('mine');
  });

  test.each([false, true])(
    'a write (critical: %s) whose reply is lost applies once, and does not undo a later write (R11)',
    async (critical) => {
      const key = freshKey();
      const [proxy, spare] = [await cluster.proxyTo('l2-1'), await cluster.proxyTo('l2-2')];
      const client = await cluster.connect([proxy, spare], { nearCache: false });
      await client.sync();

      // With the spare held too, the retry cannot come before the other client's write.
      spare.hold();
      proxy.hold('down');
      const write = client.cache('default').set(key, 'first', { critical });
      const first = await eventually(async () => {
        const stored = await cluster.node('db').copy(key);
        expect(stored).toMatchObject({ value: 'first' });
        return stored;
      });
      await cluster.node('l2-2').set(key, 'second');
      proxy.cut();
      spare.restore();

      expect(await write).toEqual({ version: first.version });
      expect(await client.cache('default').get(key)).toBe('second');
      await cluster.expectEverywhere({ [key]: 'second' });
    },
  );
});
