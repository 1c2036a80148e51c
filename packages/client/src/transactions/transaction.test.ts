import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { refused, shareTree } from '../../test/tree.ts';

const { open } = shareTree();
const boom = new Error('boom');

function record(tx) {
  const steps = [];
  for (const step of ['prepare', 'commit', 'rollback']) tx.on(step, async () => steps.push(await step));
  return steps;
}

describe('transaction', () => {
  test('writes are private, and then commit together across caches', async () => {
    const { client, cache } = await open();
    await cache.set('gone', 1);
    const result = await client.transaction(async (tx) => {
      const view = tx.cache();
      await view.setMany({ a: [1], b: 2 });
      await view.delete('gone');
      await tx.cache('other').set('a', 3);
      (await view.get('a')).push('changed');
      expect(await view.getMany(['a', 'b', 'gone'])).toEqual([[1], 2, undefined]);
      expect(await view.has('gone')).toBe(false);
      expect(await view.getEntry('b')).toMatchObject({ value: 2, version: 0 });
      expect(await cache.getMany(['a', 'gone'])).toEqual([undefined, 1]);
      return 'result';
    });
    expect(result).toBe('result');
    expect(await cache.getMany(['a', 'b', 'gone'])).toEqual([[1], 2, undefined]);
    expect(await client.cache('other').get('a')).toBe(3);
  });

  test('a throw writes nothing, and is not retried', async () => {
    const { client, cache } = await open();
    const work = vi.fn((tx) =>
      tx
        .cache()
        .set('thrown', 1)
        .then(() => Promise.reject(boom)),
    );
    await expect(client.transaction(work, { retries: 3 })).rejects.toBe(boom);
    expect(work).toHaveBeenCalledTimes(1);
    expect(await cache.has('thrown')).toBe(false);
  });

  test('serializable repeats and checks the read of a missing key, even with no write', async () => {
    const { client, cache } = await open();
    const work = (key, seen) => async (tx) => {
      await tx.cache().get(key);
      await cache.set(key, 'new');
      expect(await tx.cache().get(key)).toBe(seen);
    };
    await refused(client.transaction(work('phantom', undefined)), 'CONFLICT');
    await client.transaction(work('committed', 'new'), { isolation: 'read-committed' });
  });

  test('concurrent transfers keep their sum', async () => {
    const clients = [await open(), await open(), await open()];
    await clients[0].cache.setMany({ from: 100, to: 0 });
    const transfer = async (tx) => {
      const [from, to] = await tx.cache().getMany(['from', 'to']);
      await tx.cache().setMany({ from: from - 1, to: to + 1 });
    };
    const all = clients.flatMap(({ client }) => [1, 2, 3, 4].map(() => client.transaction(transfer, { retries: 50 })));
    await Promise.all(all);
    expect(await clients[1].cache.getMany(['from', 'to'])).toEqual([88, 12]);
  });

  test('limits and bad input are refused at the call, and cost the transaction nothing', async () => {
    const { client, cache } = await open();
    await client.transaction(async (tx) => {
      const view = tx.cache();
      const keys = Array.from({ length: 10_000 }, (_, i) => `many${i}`);
      await view.set('kept', 1);
      await refused(view.setMany(keys.map((key) => [key, 1])), 'TOO_LARGE', '10,000');
      await refused(view.getMany(keys), 'TOO_LARGE', '10,000');
      await refused(
        view.setMany(keys.slice(0, 5).map((key) => [key, Buffer.alloc(7 * 2 ** 20)])),
        'TOO_LARGE',
        '32 MiB',
      );
      await refused(view.set('', 1), 'INVALID', 'empty');
    });
    expect(await cache.getMany(['kept', 'many0'])).toEqual([1, undefined]);
    await refused(
      client.transaction(() => {}, { isolation: 'snapshot' }),
      'INVALID',
      'isolation',
    );
    await refused(
      client.transaction((tx) => Promise.all([tx.cache().set('s', 1), tx.cache('apart').set('s', 1)])),
      'INVALID',
    );
  });
});

describe('begin', () => {
  test('prepare locks, and commit applies', async () => {
    const { client, cache } = await open();
    const tx = client.begin();
    const steps = record(tx);
    await tx.cache().set('two', 1);
    await tx.prepare();
    expect(steps).toEqual(['prepare']);
    await refused(cache.set('two', 2, { noWait: true }), 'CONFLICT');
    await refused(tx.cache().set('two', 3), 'INVALID', 'after prepare');
    await refused(tx.cache().get('unread'), 'INVALID', 'after prepare');
    expect(await cache.has('two')).toBe(false);
    const { version } = await tx.commit();
    expect(steps).toEqual(['prepare', 'commit']);
    expect(await cache.getEntry('two')).toMatchObject({ value: 1, version });
    for (const misuse of [() => tx.commit(), () => tx.rollback(), () => tx.cache().get('two')]) {
      await refused(misuse(), 'INVALID', 'is committed');
    }
  });

  test('a prepare listener that throws rolls back, and frees the keys', async () => {
    const { client, cache } = await open();
    const tx = client.begin().on('prepare', () => Promise.reject(boom));
    const steps = record(tx);
    await tx.cache().set('veto', 1);
    await expect(tx.commit()).rejects.toBe(boom);
    await tx.rollback();
    expect(steps).toEqual(['rollback']);
    await cache.set('veto', 2, { noWait: true, ifVersion: 0 });
  });

  test('a rollback during prepare frees the keys', async () => {
    const { client, cache } = await open();
    const tx = client.begin();
    const steps = record(tx);
    await tx.cache().set('race', 1);
    await Promise.all([refused(tx.prepare(), 'ABORTED'), tx.rollback()]);
    expect(steps).toEqual(['rollback']);
    await cache.set('race', 2, { noWait: true, ifVersion: 0 });
  });

  test('a transaction that stays prepared past its timeout lapses', async () => {
    const { client, cache } = await open();
    const tx = client.begin({ timeout: 1000 });
    const steps = record(tx);
    await tx.cache().set('lapse', 1);
    await tx.prepare();
    await cache.set('lapse', 2, { ifVersion: 0 });
    await refused(tx.commit(), 'ABORTED');
    expect(steps).toEqual(['prepare', 'rollback']);
    expect(await cache.get('lapse', { critical: true })).toBe(2);
  });

  test('a commit listener that throws cannot make the commit look failed', async () => {
    const { client } = await open();
    const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warning.mockRestore());
    const tx = client.begin().on('commit', () => Promise.reject(boom));
    expect(await tx.commit()).toEqual({ version: 0 });
    expect(warning).toHaveBeenCalledOnce();
  });
});
