import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { HashRing, keyOf } from '@tiercache/core';
import { describe, expect, test } from 'vitest';
import { eventually, FORK, freshKeys, PATIENT, repeat, useCluster } from '../support/index.ts';

const L2S = ['l2-1', 'l2-2'];
const file = { routing: 'ring' };

function ownedBy(id, l1s, keys) {
  const ring = new HashRing(l1s.map((id) => ({ id, weight: 1 })));
  return keys.filter((key) => ring.ownerOf(keyOf('default', key))?.id === id);
}

function awaitRingLinks(cluster, links, l2s = L2S) {
  return eventually(() => Promise.all(l2s.map((id) => cluster.node(id).expectLanes(links))));
}

/** Which of the keys the node has a copy of. */
async function keptAt(node, keys) {
  const kept = new Set();
  for await (const batch of node.admin.inspect({ keys })) for (const { key } of batch) kept.add(key);
  return keys.filter((key) => kept.has(key));
}

describe('a ring whose leases never lapse', () => {
  const cluster = useCluster({
    nodes: { ...FORK, 'l1-3': { guest: true } },
    timings: PATIENT,
    modules: { 'source.mjs': new URL('../support/folder-store.js', import.meta.url) },
    file: { ...file, caches: { default: { store: 'module', path: './source.mjs' } } },
  });

  /** Writes keys directly to the store, so that no cache has them. */
  async function coldKeys(count) {
    const keys = freshKeys(count);
    await Promise.all(keys.map((key) => writeFile(join(cluster.dir, `${key}.row`), JSON.stringify(key))));
    return keys;
  }

  async function readThroughEveryL2(keys) {
    for (const id of L2S) expect(await (await cluster.cache(id, { nearCache: false })).getMany(keys)).toEqual(keys);
  }

  test('a cold key that is read through every L2 is loaded once, by its owner', async () => {
    const keys = await coldKeys(40);
    const before = await cluster.node('db').measure('reads');
    await readThroughEveryL2(keys);
    expect((await cluster.node('db').measure('reads')) - before).toBe(keys.length);
    for (const id of cluster.l1s) expect(await keptAt(cluster.node(id), keys)).toEqual(ownedBy(id, cluster.l1s, keys));
  });

  test('an L1 that no other cluster file lists joins and leaves, and only its keys are disturbed', async () => {
    const keys = await coldKeys(90);
    await readThroughEveryL2(keys);
    const joined = [...cluster.l1s, 'l1-3'];
    const moved = ownedBy('l1-3', joined, keys);
    expect(moved.length).toBeGreaterThan(0);
    expect(moved.length).toBeLessThan(keys.length / 2);
    const l2 = cluster.node('l2-1');

    // An earlier test may have left copies too.
    const held = [];
    for await (const batch of l2.admin.inspect()) held.push(...batch.map(({ key }) => key));
    const moving = ownedBy('l1-3', joined, held).length;

    /** The L2 revalidates each copy that changes owner once (R8), and serves the others as they are. */
    async function expectOnlyMovedDisturbed(change, links) {
      const before = await l2.measure('fetches');
      await change();
      await awaitRingLinks(cluster, links);
      await readThroughEveryL2(keys);
      await eventually(async () => expect((await l2.measure('fetches')) - before).toBe(moving));
    }

    await expectOnlyMovedDisturbed(() => cluster.node('l1-3').start(), joined);
    expect(await keptAt(cluster.node('l1-3'), keys)).toEqual(moved);
    await expectOnlyMovedDisturbed(() => cluster.node('l1-3').terminate(), cluster.l1s);
    await cluster.node('l2-2').set(moved[0], 'changed', { critical: true });
    expect(await l2.get(moved[0])).toBe('changed');
  });
});

describe('a ring under faults', () => {
  const cluster = useCluster({ nodes: { ...FORK, 'l1-1': { proxied: true } }, file });

  test('no read goes backwards while the owner of a key goes A, B, A, with writes in between (G3, G5)', async () => {
    const [plain, critical] = ownedBy('l1-1', cluster.l1s, freshKeys(40));
    const [writer, reader] = [await cluster.cache('l2-2'), await cluster.cache('l2-1')];
    let written = 0;
    let seen = 0;
    const reading = repeat(async () => {
      const minimum = written;
      const [plainValue = 0, criticalValue = 0] = await reader.getMany([plain, critical]);
      expect(plainValue).toBeGreaterThanOrEqual(seen);
      expect(criticalValue).toBeGreaterThanOrEqual(minimum);
      seen = plainValue;
    });
    async function writeUnder(links) {
      await awaitRingLinks(cluster, links);
      await writer.set(plain, written + 1);
      await writer.set(critical, written + 1, { critical: true });
      written++;
      await reading.advance();
      await eventually(() => expect(seen).toBe(written));
    }

    const owner = cluster.node('l1-1');
    await writeUnder(cluster.l1s);
    // When the owner is cut off from the L2s, it still gets updates. When it is paused, it comes back with old copies.
    for (const injectFault of [() => owner.proxy.cut(), () => owner.pause()]) {
      injectFault();
      await writeUnder(['l1-2']);
      await owner.heal();
      await writeUnder(cluster.l1s);
    }
    await reading.stop();
  });

  test("two L2s that hold different rings answer every request, and see each other's writes", async () => {
    const [left, right] = L2S.map((id) => cluster.node(id));
    cluster.node('l1-1').proxy.refuse();
    await left.terminate();
    await left.start();
    await awaitRingLinks(cluster, ['l1-2'], ['l2-1']);
    const keys = ownedBy('l1-1', cluster.l1s, freshKeys(20));
    expect(keys).not.toEqual([]);

    for (const [from, to] of [
      [left, right],
      [right, left],
      [left, right],
    ]) {
      await Promise.all(keys.map((key) => from.set(key, from.id, { critical: true })));
      expect(await Promise.all(keys.map((key) => to.get(key)))).toEqual(keys.map(() => from.id));
    }
    await left.expectLanes(['l1-2']);
    await awaitRingLinks(cluster, cluster.l1s, ['l2-2']);
  });

  test('with no L1 left, the L2s use the database, until an L1 is back', async () => {
    const [key] = freshKeys(1);
    const [writer, reader] = [await cluster.cache('l2-2'), await cluster.cache('l2-1')];
    await writer.set(key, 'old');
    expect(await reader.get(key)).toBe('old');

    await Promise.all(cluster.l1s.map((id) => cluster.node(id).kill()));
    await writer.set(key, 'new', { critical: true });
    expect(await reader.get(key)).toBe('new');
    await awaitRingLinks(cluster, ['db']);

    await cluster.node('l1-2').start();
    await awaitRingLinks(cluster, ['l1-2']);
    await writer.set(key, 'newer', { critical: true });
    expect(await reader.get(key)).toBe('newer');
  });
});
