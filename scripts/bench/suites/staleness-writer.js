// A contestant's writing process. It starts its own readers, so that word of an acknowledgement reaches them in one hop.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { answer, startRemote } from '../remote.js';
import { HOST } from '../servers/port.js';

const POLL_MS = 10;
/** A reader ends by itself when this process does. */
const UNSCOPED = { adopt: (child) => child };

let contestant;
let cache;
let reader;
let trial;

async function startReader(servers) {
  const call = startRemote(UNSCOPED, new URL('staleness-reader.js', import.meta.url));
  await call('open', { driver: contestant.driver, options: contestant.options, servers });
  return call;
}

/** Proxies each of the servers. After `cut`, no byte passes and no connection closes, so neither end is told. */
async function startProxies({ redis, etcd, endpoints: [endpoint] }) {
  let isCut = false;
  async function proxy(port) {
    const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
      const far = connect({ host: HOST, port, noDelay: true, allowHalfOpen: true });
      const relay = (from, to) => from.on('data', (chunk) => isCut || to.write(chunk)).on('error', () => {});
      relay(near, far);
      relay(far, near);
    });
    await once(server.listen(0, HOST), 'listening');
    return { host: HOST, port: server.address().port };
  }
  const l2 = await proxy(Number(endpoint.split(':').at(-1)));
  return {
    servers: { redis: await proxy(redis.port), etcd: await proxy(etcd.port), endpoints: [`${HOST}:${l2.port}`] },
    cut() {
      isCut = true;
    },
  };
}

answer({
  async open(given) {
    contestant = given;
    cache = await (await import(`../contestants/${given.driver}.js`)).open(given.writer, given.options);
    reader = await startReader(given.reader);
  },

  async countStaleReads(writes) {
    const key = crypto.randomUUID();
    await cache.set(key, 'revision 0');
    let stale = 0;
    for (let revision = 1; revision <= writes; revision++) {
      const [old, fresh] = [`revision ${revision - 1}`, `revision ${revision}`];
      await reader('hold', { key, value: old });
      await cache.set(key, fresh);
      const value = await reader('read', key);
      if (value === old) stale++;
      else if (value !== fresh) throw new Error(`read ${JSON.stringify(value)} where "${fresh}" was written`);
    }
    return stale;
  },

  async prepareCut() {
    const key = crypto.randomUUID();
    await cache.set(key, 'old');
    const { servers, cut } = await startProxies(contestant.reader);
    trial = { key, cut, victim: await startReader(servers) };
  },

  async watchCut(watchMs) {
    const { key, cut, victim } = trial;
    await victim('hold', { key, value: 'old' });
    cut();
    await cache.set(key, 'new');
    const acknowledgedAt = performance.now();
    let [staleMs, stillStale] = [0, false];
    while (performance.now() - acknowledgedAt < watchMs) {
      const value = await victim('tryRead', key);
      if (value === 'new') throw new Error('the new value got past the cut');
      stillStale = value === 'old';
      // Rounded up, so that even one stale read shows.
      if (stillStale) staleMs = Math.min(watchMs, Math.ceil(performance.now() - acknowledgedAt));
      await sleep(POLL_MS);
    }
    await victim('leave');
    return { staleMs, stillStale };
  },
});
