import { connect } from 'tiercache';

export async function open({ endpoints }, { nearCache, maxEntries, critical = false, cacheName = 'default' }) {
  const client = await connect({ endpoints, nearCache: nearCache ? { maxEntries } : false });
  const cache = client.cache(cacheName, { criticalWrites: critical });
  const expected = nearCache ? 'near' : 'l2';
  return {
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, value),
    sync: () => client.sync(),
    hits: async (key) => (await cache.getEntry(key))?.source === expected,
  };
}
