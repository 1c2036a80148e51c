import { Redis } from 'ioredis';

export async function open({ redis }, options) {
  const client = new Redis({ ...redis, ...options, lazyConnect: true });
  await client.connect();
  return {
    get: (key) => client.get(key),
    set: (key, value) => client.set(key, value),
    hits: async (key) => (await client.get(key)) !== null,
  };
}
