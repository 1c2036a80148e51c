/** Schedules that seeds seldom find. `npm test` plays each on the core, and `npm run breakages` on a broken one. */
import { assert, type Failure, type Key, type LoadRight, type Present } from '@tiercache/core';
import { demand } from '../violation.ts';
import { remove, Scripted, set } from './scripted.ts';

const RECEIPT_LIFE_MS = 1000;
/** Until a receipt has expired, and a sweep has come by. */
const FORGETTING_MS = 5 * RECEIPT_LIFE_MS;

export const RACES: Readonly<Record<string, () => void>> = {
  'a member that writes while its copy is dropped stays a holder': () => {
    const cluster = forgetful();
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
    scheduler.run(2 * FORGETTING_MS);
    cluster.world.machine('l1-1').crash();
    demandValue(cluster, key, null);
  },

  'a tombstone outlasts an older copy that cannot be reached': () => {
    for (const victims of [['l1-1'], ['l1-3', 'l1-1']]) {
      const cluster = forgetful();
      const { network, scheduler } = cluster.world;
      const key = cluster.keyAt('l1-1');
      network.path('l1-1', 'l1-2').cut = true;
      cluster.write('l1-3', remove(key));
      scheduler.run(FORGETTING_MS);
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
    const cluster = forgetful();
    const { network, scheduler } = cluster.world;
    const key = cluster.keyAt('l1-1');
    network.path('l1-1', 'l1-2').cut = true;
    const options = { timeoutMs: 4 * FORGETTING_MS };
    const results = cluster.begin('l1-2', (session, done) => session.write([set(key, 'once')], options, done));
    cluster.until(() => cluster.get('l1-3', key) === 'once');
    cluster.write('l1-3', set(key, 'later'));
    scheduler.run(FORGETTING_MS);
    network.restoreAll();
    cluster.until(() => results.length > 0);
    demandValue(cluster, key, 'later');
  },

  'a loaded value yields to a delete whose tombstone has gone': () => {
    const cluster = forgetful();
    const key = 'carts/a';
    const right = cluster.call<LoadRight | Present | Failure>('client-1', (session, done) =>
      session.claim(key, {}, done),
    );
    assert(right?.type === 'right', 'a missing key may be loaded');
    cluster.write('l1-2', remove(key));
    cluster.until(() => cluster.holders(key).length === 0);
    const outcome = cluster.call<string>('client-1', (_session, done) =>
      right.fill(set(key, 'old'), {}, (result) => done(result.type === 'failure' ? result.code : result.type)),
    );
    demandValue(cluster, key, null);
    demand(outcome === 'CONFLICT', () => `loads: a loaded value that came too late got ${outcome}`);
  },
};

function forgetful(): Scripted {
  return new Scripted({ bounds: { keyReceiptLifeMs: RECEIPT_LIFE_MS } });
}

function demandValue(cluster: Scripted, key: Key, expected: string | null): void {
  const actual = cluster.get('l1-2', key);
  demand(actual === expected, () => `R22: a read of ${key} gave ${actual}, and not ${expected}`);
}
