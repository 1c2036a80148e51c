import { BasicClientSideCache, createClient } from 'redis';

export async function open({ redis }, { clientSideCache }) {
  const cache = clientSideCache ? new BasicClientSideCache() : undefined;
  const client = await createClient({ socket: redis, RESP: 3, clientSideCache: cache }).connect();
  return {
    get: (key) => client.get(key),
    set: (key, value) => client.set(key, value),
    async hits(key) {
      const before = cache?.stats().hitCount;
      const value = await client.get(key);
      return value !== null && (!cache || cache.stats().hitCount > before);
    },
  };
}
