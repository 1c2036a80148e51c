import { connect } from 'tiercache';

export async function open({ endpoints }, { nearCache, cacheName = 'default' }) {
  const client = await connect(nearCache ? { endpoints } : { endpoints, nearCache: false });
  const cache = client.cache(cacheName);
  const expected = nearCache ? 'near' : 'l2';
  return {
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, value),
    hits: async (key) => (await cache.getEntry(key))?.source === expected,
  };
}
