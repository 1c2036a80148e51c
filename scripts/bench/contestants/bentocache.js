import { BentoCache, bentostore } from 'bentocache';
import { memoryDriver } from 'bentocache/drivers/memory';
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis';

export function open({ redis }, { maxEntries = 100_000 } = {}) {
  const connection = { ...redis, enableAutoPipelining: true };
  const store = bentostore()
    .useL1Layer(memoryDriver({ maxItems: maxEntries, serialize: false }))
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
