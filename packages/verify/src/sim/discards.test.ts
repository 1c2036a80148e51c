import { expect, test } from 'vitest';
import { ScriptedCluster, set } from './scattered/scripted.ts';

const caches = ['default', 'other'];

/** An L1 that holds these keys at the database and keeps sending heartbeats. The test decides what it acknowledges. */
function scriptedL1({ world }, protocol, keys) {
  const received = [];
  const link = { send: (message) => received.push(message), close() {}, backlog: 0 };
  const parent = world.machine('db').incarnation.core.accept(link);
  parent.onMessage({ type: 'hello', protocol, id: 'scripted', role: 'l1', keeps: true });
  const beat = () => {
    parent.onMessage({ type: 'heartbeat', sentAt: world.scheduler.now });
    world.scheduler.after(world.plan.settings.heartbeatMs, beat);
  };
  beat();
  for (const [id, key] of keys.entries()) {
    const question = { key, critical: false, minVersion: 0, haveVersion: 0, haveChecksum: 0 };
    parent.onMessage({ type: 'read', id: id + 1, timeoutMs: 1000, ...question });
  }
  world.scheduler.run(100);
  const send = (message) => {
    parent.onMessage(message);
    world.scheduler.run(100);
  };
  return { send, idsOf: (type) => received.filter((message) => message.type === type).map(({ id }) => id) };
}

function begin(cluster, at, call) {
  const results = cluster.begin(at, call);
  cluster.world.scheduler.run(100);
  return results;
}

const critWrite = (key) => (session, done) => session.write([set(key, 'new')], { critical: true }, done);

test.each([{ releases: false }, { releases: true }])(
  'R24: a CritWrite does not trust a protocol 1 node until it acknowledges the reset (releases the key: $releases)',
  ({ releases }) => {
    const cluster = new ScriptedCluster({ caches });
    const old = scriptedL1(cluster, 1, ['default/k', 'other/k']);
    begin(cluster, 'l2-1', (session, done) => session.clear('default', {}, done));
    const [reset] = old.idsOf('reset');
    if (releases) old.send({ type: 'release', keys: ['other/k'] });

    const write = begin(cluster, 'client-1', critWrite('other/k'));
    for (const id of old.idsOf('revoke')) old.send({ type: 'ack', id });
    expect(write).toEqual([]);

    old.send({ type: 'ack', id: reset });
    expect(write).toMatchObject([{ type: 'written' }]);
  },
);

test('R24: a CritWrite waits for the plain bulk removals before it, and not for later ones', () => {
  const cluster = new ScriptedCluster({ caches, bounds: { bulkKeys: 0 } });
  const slow = scriptedL1(cluster, 2, ['default/k']);
  const removeInBulk = () => {
    cluster.write('l2-1', { ...set('default/dependent', 'x'), tags: { dependsOn: ['inputs'] } });
    cluster.write('l2-1', { ...set('default/input', 'x'), tags: { group: 'inputs', dependsOn: [] } });
  };
  removeInBulk();
  const earlier = slow.idsOf('discard');
  const write = begin(cluster, 'client-1', critWrite('other/k'));
  removeInBulk();
  expect(slow.idsOf('discard').length).toBeGreaterThan(earlier.length);
  expect(write).toEqual([]);

  for (const id of earlier) slow.send({ type: 'ack', id });
  expect(write).toMatchObject([{ type: 'written' }]);
});
