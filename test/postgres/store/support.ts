import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { promisify } from 'node:util';
import { errorOf } from '@tiercache/core';
import { openStorage } from '@tiercache/stores';
import * as codec from '@tiercache/transport/values';
import { onTestFinished } from 'vitest';

export { scratchFolder } from '../../../packages/stores/test/support.ts';

/** Opens the stores as a database node would, with the key-value cache `kv`, and gives its calls as promises. */
export async function open(url, { caches = {}, kv = {}, ...options } = {}) {
  const all = new Map(Object.entries({ kv: { store: 'postgres', url, ...kv }, ...caches }));
  const opened = await openStorage({ caches: all, codec, maxBytes: 2 ** 20, standby: !options.dataDir, ...options });
  onTestFinished(() => opened.close());
  const { storage } = opened;
  const call = (start) =>
    promisify((done) => start((error, result) => done(error && errorOf(error), result)))() as Promise<never>;
  const dropped = [];
  storage.onDrop((...drop) => dropped.push(drop));
  const commit = (more) => {
    const plain = { cache: 'kv', now: Date.now(), changes: [], removals: [], fill: false, receipt: undefined };
    return call((done) => storage.commit([{ ...plain, ...more }], (_, error, rewritten) => done(error, rewritten)));
  };
  let lastVersion = 1e6;
  const context = () => ({ now: Date.now(), critical: true, assignVersion: () => ({ version: ++lastVersion }) });
  return {
    ...opened,
    dropped,
    commit,
    set: (key, value, version) => commit({ changes: [change(key, value, version)], receipt: receipt(version) }),
    get: (key) => call((done) => storage.load(key, context(), done)).then((entry) => entry && codec.decodeValue(entry)),
    keys: (cache) => call((done) => storage.keys(cache, done)),
    save: (metadata) => call((done) => storage.saveMetadata(metadata, done)),
    confirm: () => call((done) => storage.lock.confirm(done)),
  };
}

export function change(key, value, version, more = {}) {
  return { key, version, ...codec.encodeValue(value), ...more };
}

export function receipt(version, more = {}) {
  return { client: 'client', seq: version, lowWatermark: 0, version, keyChecksums: [], ...more };
}

/** A relay in front of a test's server. */
export async function relayTo(url) {
  const target = new URL(url);
  const sockets = new Set<Socket>();
  const relay = {
    url: '',
    /** Passes nothing, as if the node had frozen. */
    frozen: false,
    /**
     * Decides what happens to a message sent to Postgres. A cut closes the node's side, and leaves Postgres's side
     * open.
     */
    fateOf: (_message: string): 'pass' | 'pass-and-cut' | 'cut' | 'swallow' | 'freeze' => 'pass',
    rewrite: (message: string) => message,
  };
  const server = createServer((near) => {
    const far = connect(Number(target.port), target.hostname);
    let isCut = false;
    for (const socket of [near, far]) sockets.add(socket.on('error', () => {}));
    far.on('data', (data) => isCut || relay.frozen || near.write(data));
    far.on('close', () => near.end());
    near.on('close', () => isCut || relay.frozen || far.end());
    near.on('data', (data) => {
      const message = relay.rewrite(data.toString('latin1'));
      const fate = relay.fateOf(message);
      relay.frozen ||= fate === 'freeze';
      if (fate.startsWith('pass') && !relay.frozen) far.write(message, 'latin1');
      isCut = fate.endsWith('cut');
      if (isCut) near.destroy();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  relay.url = Object.assign(new URL(url), { port: server.address().port }).href;
  return relay;
}

/** Gives `fate` to the next message that holds `text`. */
export function onceAt(text, fate) {
  let isDue = true;
  return (message) => {
    if (!isDue || !message.includes(text)) return 'pass';
    isDue = false;
    return fate;
  };
}
