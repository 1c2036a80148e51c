import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, prepareCluster } from '../support/index.ts';

const SERVER = fileURLToPath(new URL('../../examples/web-service/server.js', import.meta.url));

test('the example service caches its query, invalidates on a write, and answers with the cluster down', async () => {
  const cluster = await prepareCluster({
    nodes: { db: {}, 'l1-1': {}, 'l2-1': { parent: 'l1-1' } },
    timings: { lease: 2500, heartbeat: 100, suspectAfter: 2000 },
  });
  const env = { PORT: '0', QUERY_MS: '50', TIERCACHE_CONNECT: cluster.node('l2-1').address };
  const service = spawn(process.execPath, [SERVER], { env, stdio: ['ignore', 'pipe', 'inherit'] });
  onTestFinished(() => void service.kill('SIGKILL'));
  const [greeting] = await once(createInterface({ input: service.stdout }), 'line');
  const call = async (path, method = 'GET') => (await fetch(greeting.split(' ').at(-1) + path, { method })).json();

  expect(await call('/sales/tea')).toMatchObject({ sold: 0, source: 'loader' });

  await cluster.heal();
  await eventually(async () => expect(await call('/sales/coffee')).toMatchObject({ source: 'near' }));
  const coffee = await call('/sales/coffee');
  const crowd = await Promise.all(Array.from({ length: 20 }, () => call('/sales/tea')));
  expect(new Set(crowd.map(({ query }) => query))).toEqual(new Set([coffee.query + 1]));

  expect(await call('/orders/tea', 'POST')).toEqual({ product: 'tea', invalidated: true });
  expect(await call('/sales/tea')).toMatchObject({ sold: 1, source: 'loader' });
  expect(await call('/sales/tea')).toMatchObject({ sold: 1, source: 'near' });
  expect(await call('/sales/coffee')).toMatchObject({ query: coffee.query });

  await Promise.all([...cluster.nodes.values()].map((node) => node.kill()));
  expect(await call('/orders/tea', 'POST')).toEqual({ product: 'tea', invalidated: false });
  expect(await call('/sales/tea')).toMatchObject({ sold: 2, source: 'loader' });

  service.kill('SIGTERM');
  expect(await once(service, 'exit')).toEqual([0, null]);
});
