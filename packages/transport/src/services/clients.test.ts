import { ERROR_CODES, TiercacheError } from '@tiercache/core';
import { expect, onTestFinished, test } from 'vitest';
import { createServer, listen } from '../server.ts';
import { AdminClient, adminService, CacheClient, cacheService, statusOf } from './index.ts';

const WRITE = { key: 'default/k', kind: 'text', data: 'v' };

async function serve(handlers) {
  const server = createServer();
  server.addService(cacheService(), handlers);
  server.addService(adminService(), handlers);
  const address = `127.0.0.1:${await listen(server, '127.0.0.1:0')}`;
  const [cache, admin] = [new CacheClient(address), new AdminClient(address)];
  onTestFinished(() => {
    cache.close();
    admin.close();
    server.forceShutdown();
  });
  return { server, address, cache, admin };
}

test('each code survives the trip, whatever its message holds', async () => {
  const { cache } = await serve({
    Set: ({ request }, respond) => respond(statusOf(new TiercacheError(request.key, `é\ud800${'界'.repeat(9000)}`))),
  });
  for (const code of ERROR_CODES) {
    const refused = cache.write({ ...WRITE, key: `default/${code}` });
    await expect(refused).rejects.toMatchObject({ code, message: expect.stringMatching(/^é.界/) });
  }
});

test("with no answer, a write's outcome is unknown and a read is unavailable", async () => {
  const { cache, admin } = await serve({ Set() {}, Get() {}, Inspect() {}, Sync: (_, respond) => respond(null, {}) });
  await cache.sync();
  await expect(cache.write(WRITE, { timeoutMs: 100 })).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  await expect(cache.read('default/k', { timeoutMs: 100 })).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await expect(admin.inspect({ timeoutMs: 100 }).next()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});

test('a connection that breaks under a write leaves its outcome unknown, but a write that never left is only unavailable', async () => {
  const { server, address, cache } = await serve({ Set: () => server.forceShutdown() });
  await expect(cache.write(WRITE)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });

  const late = new CacheClient(address);
  await expect(late.write(WRITE)).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: `cannot connect to ${address}`,
  });
  late.close();
  await expect(late.write(WRITE)).rejects.toMatchObject({ code: 'CLOSED' });
});
