import { expect, test } from 'vitest';
import { ScriptedCluster, set } from './scattered/scripted.ts';

/** Holds a key at an L2 and keeps sending heartbeats, but acknowledges no revoke. */
function stubbornHolder({ world }, key) {
  const ended = [];
  const link = { send() {}, close: (reason) => ended.push(reason), backlog: 0 };
  const parent = world.machine('l2-1').incarnation.core.accept(link);
  parent.onMessage({ type: 'hello', protocol: 1, id: 'stubborn', role: 'client', keeps: true });
  const beat = () => {
    parent.onMessage({ type: 'heartbeat', sentAt: world.scheduler.now });
    world.scheduler.after(world.plan.settings.heartbeatMs, beat);
  };
  beat();
  const question = { key, critical: false, minVersion: 0, haveVersion: 0, haveChecksum: 0 };
  parent.onMessage({ type: 'read', id: 1, timeoutMs: 1000, ...question });
  world.scheduler.run(100);
  return ended;
}

test('R4: a client that ignores revokes costs a queue of writers one lease in all, and is cut off', () => {
  const cluster = new ScriptedCluster();
  const { scheduler, plan } = cluster.world;
  const ended = stubbornHolder(cluster, 'default/k');
  const startedAt = scheduler.now;
  const writes = ['a', 'b', 'c', 'd'].map((value) =>
    cluster.begin('client-1', (session, done) => session.write([set('default/k', value)], { critical: true }, done)),
  );
  cluster.until(() => writes.every((results) => results.length > 0));

  expect(writes.flat().map(({ type }) => type)).toEqual(Array(4).fill('written'));
  expect(scheduler.now - startedAt).toBeGreaterThan(plan.settings.leaseMs / 2);
  expect(scheduler.now - startedAt).toBeLessThan(plan.settings.leaseMs + 2 * plan.tickMs);
  cluster.until(() => ended.length > 0);
  expect(ended).toEqual(['a revoke went unanswered']);
});
