/** A cache crashes in place of handling one chosen message, at each step of each operation. */
import { describe, expect, test } from 'vitest';
import { eventually, FORK, freshKey, useCluster } from '../support/index.ts';

const cluster = useCluster({ nodes: FORK });

async function expectCrashed(id) {
  await eventually(async () => expect((await cluster.node(id).status()).crashed, `${id} crashed`).toBe(true));
}

async function expectAfterRecovery(id, key, value) {
  await cluster.node(id).admin.recover();
  await cluster.expectEverywhere({ [key]: value });
}

describe.each(['l2-1', 'l1-1'])('%s crashes', (id) => {
  const victim = () => cluster.node(id).admin;

  /** A client of the victim's branch, and a key that only the other branch holds, as 'old'. */
  async function prepare() {
    const key = freshKey();
    const client = await cluster.connect(['l2-1', 'l2-2']);
    const { version } = await cluster.node('l2-2').set(key, 'old');
    await client.sync();
    return { key, cache: client.cache('default'), version };
  }

  test.each([
    ['Read', 'read'],
    ['Read', 'value'],
    ['CritRead', 'crit-read'],
    ['CritRead', 'value'],
  ])('during a %s, on the %s message: the client gets the value (G6)', async (operation, on) => {
    const { key, cache, version } = await prepare();
    await victim().crash({ on });
    expect(await cache.getEntry(key, { critical: operation === 'CritRead' })).toMatchObject({ value: 'old', version });
    await expectCrashed(id);
  });

  test.each([
    ['Write', 'write'],
    ['Write', 'written'],
    ['CritWrite', 'crit-write'],
    ['CritWrite', 'written'],
  ])('during a %s, on the %s message: it applies exactly once (G1, R11)', async (operation, on) => {
    const { key, cache, version: ifVersion } = await prepare();
    await victim().crash({ on });

    // A second application would fail on ifVersion.
    const { version } = await cache.set(key, 'new', { critical: operation === 'CritWrite', ifVersion });

    await expectCrashed(id);
    expect(await cluster.node('db').copy(key)).toMatchObject({ value: 'new', version });
    expect(await cache.get(key)).toBe('new');
    await expectAfterRecovery(id, key, 'new');
  });

  test.each([
    ['before it hears the revoke', 'revoke'],
    ["between its child's acknowledgement and its own", 'ack'],
    ['after it has acknowledged', 'update'],
  ])("%s: another client's CritWrite commits, and nothing below serves the old value (G3)", async (_, on) => {
    const { key, cache } = await prepare();
    expect(await cache.get(key)).toBe('old');
    await victim().crash({ on });

    await cluster.node('l2-2').set(key, 'new', { critical: true });

    expect(await cache.get(key)).toBe('new');
    await expectCrashed(id);
    await expectAfterRecovery(id, key, 'new');
  });

  test('on the revoke of a CritWrite that it carried up: the retry joins the first attempt (R11)', async () => {
    const { key, cache, version: ifVersion } = await prepare();
    expect(await cache.get(key)).toBe('old');
    await victim().crash({ on: 'revoke' });

    const { version } = await cache.set(key, 'new', { critical: true, noWait: true, ifVersion });

    await expectCrashed(id);
    expect(await cluster.node('l2-2').getEntry(key)).toMatchObject({ value: 'new', version });
    await expectAfterRecovery(id, key, 'new');
  });

  test("on a plain Write's push, and recovers by itself: the copies below it are corrected (G4)", async () => {
    const { key, cache } = await prepare();
    expect(await cache.get(key)).toBe('old');
    await victim().crash({ on: 'update', recoverAfterMs: 100 });

    await cluster.node('l2-2').set(key, 'new');

    await eventually(async () => expect(await cache.get(key)).toBe('new'));
    await eventually(async () => expect(await cluster.node(id).status()).toMatchObject({ crashed: false, faults: [] }));
    await cluster.expectEverywhere({ [key]: 'new' });
  });
});

test('an L2 that has crashed comes back empty, and fills again as it is read', async () => {
  const key = freshKey();
  const l2 = cluster.node('l2-1');
  await l2.set(key, 'value');
  await l2.admin.crash();
  await l2.admin.recover();

  expect(await l2.measure('copies')).toBe(0);
  expect(await l2.get(key)).toBe('value');
  expect(await l2.copy(key)).toMatchObject({ value: 'value' });
});
