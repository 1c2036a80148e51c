/**
 * Scripted schedules that random seeds seldom find. `npm test` plays each on the intact core. `npm run breakages` plays
 * them on a broken core, and refers to them by name.
 */
import { assert, type Failure, type Key, type KeyPresent, type LoadLease, type WriteAck } from '@tiercache/core';
import { demand } from '../violation.ts';
import { remove, ScriptedCluster, set } from './scripted.ts';

const RECEIPT_LIFE_MS = 1000;
/** Long enough for a receipt to expire and be swept away. */
const RECEIPT_GONE_MS = 5 * RECEIPT_LIFE_MS;

export const RACES: Readonly<Record<string, () => void>> = {
  'an L1 that fails in the very moment that the cluster has settled is no possible loss': () => {
    const cluster = new ScriptedCluster();
    const key = cluster.keyAt('l1-1');
    for (const id of ['l1-1', 'l1-2', 'l1-3']) {
      cluster.world.machine(id).crash();
      cluster.settle();
      cluster.world.machine(id).start();
      cluster.settle();
    }
    cluster.world.machine('l1-1').crash();
    cluster.settle();
    cluster.world.machine('l1-2').crash();
    demandValue(cluster, key, 'first');
    cluster.settle();
    demand(cluster.count('possibleLosses') === 0, () => 'R20: one failure was reported as a possible loss');
  },

  'the late hello of a dead L1 makes no member': () => {
    const cluster = new ScriptedCluster();
    const { world } = cluster;
    const l1 = world.machine('l1-1');
    l1.crash();
    cluster.settle();
    const views = cluster.count('views');
    world.network.path('l1-1', 'db').cut = true;
    l1.start();
    world.scheduler.run(world.plan.tickMs);
    l1.crash(true);
    world.network.restoreAll();
    world.scheduler.run(5 * world.plan.settings.leaseMs);
    demand(cluster.count('views') === views, () => 'R20: a dead L1 was admitted to the view');
  },

  'a restarted database waits for members whose dials still hang': () => {
    const cluster = new ScriptedCluster();
    const { world } = cluster;
    const key = cluster.keyAt('l1-1');
    world.machine('db').crash(true);
    for (const id of ['l1-1', 'l1-2']) world.network.path(id, 'db').cut = true;
    world.machine('db').start();
    cluster.until(() => world.database.incarnation?.core.status().children.some(({ id }) => id === 'l1-3') ?? false);
    world.scheduler.run(4 * world.plan.settings.suspectAfterMs);
    world.network.restoreAll();
    cluster.settle();
    demandValue(cluster, key, 'first');
    demand(cluster.count('expulsions') === 0, () => 'R20: a member whose dial hung was put out of the view');
  },

  'a new primary finds the tombstone beside an older copy': () => {
    const cluster = new ScriptedCluster();
    // The keys are in many segments, so that the member with the older copies becomes the primary of some.
    const keys = Array.from({ length: 12 }, () => cluster.keyAt('l1-1'));
    cluster.world.network.path('l1-1', 'l1-2').cut = true;
    cluster.write('l1-3', ...keys.map(remove));
    cluster.world.machine('l1-1').crash();
    for (const key of keys) demandValue(cluster, key, null);
  },

  'a member that writes while its copy is dropped stays a holder': () => {
    const cluster = withShortReceiptLife();
    const { network, scheduler } = cluster.world;
    const key = cluster.keyAt('l1-1');
    let isDropping = false;
    network.peerTaps.push((_step, _from, to, message) => {
      isDropping ||= to === 'l1-2' && 'drops' in message && message.drops.some((mark) => mark.key === key);
    });
    cluster.write('l1-3', set(key, 'second'));
    cluster.until(() => isDropping);
    cluster.write('l1-2', set(key, 'third'));
    scheduler.run(200);
    cluster.write('l1-3', remove(key));
    scheduler.run(2 * RECEIPT_GONE_MS);
    cluster.world.machine('l1-1').crash();
    demandValue(cluster, key, null);
  },

  'a tombstone outlasts an older copy that cannot be reached': () => {
    for (const victims of [['l1-1'], ['l1-3', 'l1-1']]) {
      const cluster = withShortReceiptLife();
      const { network, scheduler } = cluster.world;
      const key = cluster.keyAt('l1-1');
      network.path('l1-1', 'l1-2').cut = true;
      cluster.write('l1-3', remove(key));
      scheduler.run(RECEIPT_GONE_MS);
      // The drops that wait behind the cut are lost.
      network.break('l1-1', 'l1-2');
      for (const id of victims) {
        cluster.world.machine(id).crash();
        network.restoreAll();
        cluster.settle();
      }
      demandValue(cluster, key, null);
    }
  },

  'a retry that outlasts its receipt is not applied again': () => {
    const cluster = withShortReceiptLife();
    const { network, scheduler } = cluster.world;
    const key = cluster.keyAt('l1-1');
    network.path('l1-1', 'l1-2').cut = true;
    const options = { timeoutMs: 4 * RECEIPT_GONE_MS };
    const results = cluster.begin('l1-2', (session, done) => session.write([set(key, 'once')], options, done));
    cluster.until(() => cluster.get('l1-3', key) === 'once');
    cluster.write('l1-3', set(key, 'later'));
    scheduler.run(RECEIPT_GONE_MS);
    network.restoreAll();
    cluster.until(() => results.length > 0);
    demandValue(cluster, key, 'later');
  },

  'a conflict is not reported while a duplicate of the write may still be applied': () => {
    const cluster = new ScriptedCluster();
    const { network, scheduler, plan } = cluster.world;
    const key = cluster.keyAt('l1-1');
    cluster.get('l1-2', key);
    cluster.quiesce();
    const [there, back] = [network.path('l1-2', 'l1-1'), network.path('l1-1', 'l1-2')];
    back.cut = true;
    const outcomes = cluster.begin<string>('l1-2', (session, done) =>
      session.write([{ ...set(key, 'mine'), ifVersion: 0 }], {}, ({ type }) => done(type)),
    );
    scheduler.run(10);
    there.cut = true;
    cluster.write('l1-3', remove(key));
    scheduler.run(1.2 * plan.settings.suspectAfterMs);
    back.restore();
    scheduler.run(10);
    there.restore();
    scheduler.run(10);
    cluster.until(() => outcomes.length > 0);
    demandValue(cluster, key, outcomes[0] === 'written' ? 'mine' : null);
  },

  'a loaded value yields to a delete whose tombstone has gone': () => {
    const cluster = withShortReceiptLife();
    const key = 'carts/a';
    const lease = cluster.call<LoadLease | KeyPresent | Failure>('client-1', (session, done) =>
      session.requestLoadLease(key, {}, done),
    );
    assert(lease?.type === 'load-lease', 'a missing key may be loaded');
    cluster.write('l1-2', remove(key));
    cluster.until(() => cluster.holders(key).length === 0);
    const outcome = cluster.call<string>('client-1', (_session, done) =>
      lease.fill(set(key, 'old'), {}, (result) => done(codeOf(result))),
    );
    demandValue(cluster, key, null);
    demand(outcome === 'CONFLICT', () => `loads: a loaded value that came too late got ${outcome}`);
  },

  'a write that was applied, lost and sent again has an unknown outcome': () => {
    const cluster = new ScriptedCluster();
    const { world } = cluster;
    const key = cluster.keyAt('l1-1');
    const ifVersion = world.machine('l1-1').scattered?.copy(key)?.entry.version;
    cluster.get('client-1', key);
    world.network.path('l1-1', 'l2-1').cut = true;
    const outcomes = cluster.begin<string>('client-1', (session, done) =>
      session.write([{ ...set(key, 'mine'), ifVersion }], { timeoutMs: 60_000 }, (result) => done(codeOf(result))),
    );
    world.scheduler.run(20);
    demandValue(cluster, key, 'mine');
    for (const id of cluster.holders(key)) world.machine(id).crash(true);
    cluster.until(() => outcomes.length > 0);
    assert(cluster.count('possibleLosses') === 1, 'the loss is reported');
    demand(outcomes[0] === 'OUTCOME_UNKNOWN', () => `G1: a write that was applied and read got ${outcomes[0]}`);
  },

  'a clear that runs out of time halfway has an unknown outcome': () => {
    const { cluster, keys, primary } = withSlowClear();
    const outcome = cluster.call<string>(primary, (session, done) =>
      session.clear('carts', { timeoutMs: 1000 }, (result) => done(codeOf(result))),
    );
    const removed = keys.filter((key) => cluster.world.machine(primary).scattered?.copy(key)?.entry.kind === 'missing');
    assert(removed.length > 0 && removed.length < keys.length, 'the clear stops halfway');
    demand(outcome === 'OUTCOME_UNKNOWN', () => `G1: a clear that removed ${removed.length} keys got ${outcome}`);
  },

  'a value that was loaded before a clear does not slip in between its slices': () => {
    const { cluster, primary } = withSlowClear();
    const key = 'carts/loaded';
    const lease = cluster.call<LoadLease | KeyPresent | Failure>('client-1', (session, done) =>
      session.requestLoadLease(key, {}, done),
    );
    assert(lease?.type === 'load-lease', 'a missing key may be loaded');
    const options = { timeoutMs: 60_000 };
    const cleared = cluster.begin(primary, (session, done) => session.clear('carts', options, done));
    const filled = cluster.begin('client-1', (_session, done) => lease.fill(set(key, 'old'), options, done));
    cluster.until(() => cleared.length > 0 && filled.length > 0);
    demandValue(cluster, key, null);
  },
};

function codeOf(result: WriteAck | Failure): string {
  return result.type === 'failure' ? result.code : result.type;
}

/** A cluster with one segment, whose primary needs 50 round trips of 40 ms to clear it. */
function withSlowClear() {
  const cluster = new ScriptedCluster({ bounds: { segments: 1, chunkKeys: 1 } });
  const keys = Array.from({ length: 100 }, (_, index) => `carts/${index}`);
  cluster.write('l1-1', ...keys.map((key) => set(key, 'old')));
  cluster.quiesce();
  const l1s = cluster.world.machinesOf('l1');
  const primary = l1s.find(({ scattered }) => scattered?.copy('carts/0')?.primary)?.id;
  assert(primary, 'the segment has a primary');
  for (const { id } of l1s) cluster.world.network.path(primary, id).delayMs = 38;
  return { cluster, keys, primary };
}

function withShortReceiptLife(): ScriptedCluster {
  return new ScriptedCluster({ bounds: { keyReceiptLifeMs: RECEIPT_LIFE_MS } });
}

function demandValue(cluster: ScriptedCluster, key: Key, expected: string | null): void {
  const actual = cluster.get(cluster.world.machine('l1-3').incarnation ? 'l1-3' : 'l1-2', key);
  demand(actual === expected, () => `R22: a read of ${key} gave ${actual}, and not ${expected}`);
}
