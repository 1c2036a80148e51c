import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis';

/** `serialize: false` is faster, but in BentoCache 1.6 it throws on a hit of an entry that came from Redis. */
export function open({ redis }, { maxEntries = 100_000, serialize = true } = {}) {
  const connection = { ...redis, enableAutoPipelining: true };
  const store = bentostore()
    .useL1Layer(memoryDriver({ maxItems: maxEntries, serialize }))
    .useL2Layer(redisDriver({ connection }))
    .useBus(redisBusDriver({ connection }));
  // By default a failure of Redis is hidden, and a write that was lost would count as done.
  const bento = new BentoCache({ default: 'bench', stores: { bench: store }, suppressL2Errors: false });
  const cache = bento.use('bench');
  return {
    get: (key) => cache.get({ key }),
    set: (key, value) => cache.set({ key, value }),
    async hits(key) {
      let layer;
      const onHit = (event) => {
        layer = event.layer;
      };
      bento.on('cache:hit', onHit);
      await cache.get({ key });
      bento.off('cache:hit', onHit);
      return layer === 'l1';
    },
  };
}
