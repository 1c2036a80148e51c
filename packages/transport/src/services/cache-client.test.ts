import { expect, onTestFinished, test } from 'vitest';
import { createServer, listen } from '../index.ts';
import { CacheClient } from './cache-client.ts';

test('a node without the Increment method is reported as too old', async () => {
  const server = createServer();
  const client = new CacheClient(`127.0.0.1:${await listen(server, '127.0.0.1:0')}`);
  onTestFinished(() => {
    client.close();
    server.forceShutdown();
  });
  await expect(client.increment({ kind: 'increment', key: 'default/k', by: 1 })).rejects.toMatchObject({
    code: 'INVALID',
    reason: 'not-offered',
    message: expect.stringContaining('needs a newer tiercache'),
  });
});
