import { expect, test } from 'vitest';
import { remove, ScriptedCluster, set } from './scattered/scripted.ts';

test.each([
  { bulkKeys: 100, message: 'revoke' },
  { bulkKeys: 4, message: 'discard' },
])(
  'R15: with bulkKeys $bulkKeys, a CritWrite waits for a $message of its former dependents',
  ({ bulkKeys, message }) => {
    const cluster = new ScriptedCluster({ caches: ['default', 'other'], bounds: { bulkKeys } });
    const { scheduler } = cluster.world;
    const leaves = ['other/1', 'other/2', 'other/3', 'other/4'];
    cluster.write('l2-1', { ...set('other/middle', 'x'), tags: { group: 'middle', dependsOn: ['inputs'] } });
    for (const key of leaves) cluster.write('l2-1', { ...set(key, 'x'), tags: { dependsOn: ['middle'] } });

    // This L1 holds the dependents, and acknowledges nothing by itself.
    const received = [];
    const link = { send: (sent) => received.push(sent), close() {}, backlog: 0 };
    const parent = cluster.world.machine('db').incarnation.core.accept(link);
    parent.onMessage({ type: 'hello', protocol: 2, id: 'scripted', role: 'l1', keeps: true });
    parent.onMessage({ type: 'heartbeat', sentAt: scheduler.now });
    const read = { type: 'read', timeoutMs: 1000, critical: false, minVersion: 0, haveVersion: 0, haveChecksum: 0 };
    for (const [i, key] of [...leaves, 'other/middle'].entries()) parent.onMessage({ ...read, id: i + 1, key });
    scheduler.run(50);
    for (const key of [...leaves, 'other/middle']) cluster.write('l2-1', remove(key));

    received.length = 0;
    const input = { ...set('default/input', 'new'), tags: { group: 'inputs', dependsOn: [] } };
    const write = cluster.begin('l2-1', (session, done) => session.write([input], { critical: true }, done));
    scheduler.run(100);
    const awaited = received.filter(({ type }) => type === 'revoke' || type === 'discard');
    expect(awaited).toMatchObject([{ type: message }]);
    expect(write).toEqual([]);

    parent.onMessage({ type: 'ack', id: awaited[0].id });
    scheduler.run(100);
    expect(write).toMatchObject([{ type: 'written' }]);
  },
);
