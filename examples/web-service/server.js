// A web service that caches a slow query. README.md, one folder up, has the commands.
import { createServer } from 'node:http';
import { connect, TiercacheError } from 'tiercache';
import { addOrder, salesOf } from './database.js';

// `lazy` lets the service start while the cluster is down. The endpoints come from TIERCACHE_CONNECT.
const client = await connect({ lazy: true });
const cache = client.cache('default');

async function getSales(product) {
  // However many requests ask at once, in however many processes, one runs the query.
  // With no cluster in reach, each process runs the query itself.
  const { value, source } = await cache.getOrLoadEntry(`sales:${product}`, () => salesOf(product), {
    ttl: '1m',
    dependsOn: [`orders:${product}`],
  });
  return [200, { ...value, source }];
}

async function postOrder(product) {
  await addOrder(product);
  try {
    // Invalidate after the write, not before. That also discards the result of a query that began before the write
    // and is still running.
    await client.invalidate(`orders:${product}`, { timeout: '3s' });
    return [201, { product, invalidated: true }];
  } catch (error) {
    if (!(error instanceof TiercacheError)) throw error;
    // The order stands. A cached result may lack it until the ttl runs out.
    console.error(`Could not invalidate: ${error.message}`);
    return [201, { product, invalidated: false }];
  }
}

async function route({ method, url }) {
  const [, resource, product] = /^\/(sales|orders)\/([\w-]{1,64})$/.exec(url) ?? [];
  if (method === 'GET' && resource === 'sales') return getSales(product);
  if (method === 'POST' && resource === 'orders') return postOrder(product);
  return [404, { error: 'try GET /sales/tea or POST /orders/tea' }];
}

const server = createServer(async (request, response) => {
  const [status, body] = await route(request).catch((error) => {
    console.error(error);
    return [500, { error: 'internal error' }];
  });
  response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
});

server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`Listening on http://127.0.0.1:${server.address().port}`);
});

// Closing the client ends its lease, so that no writer has to wait for the lease to expire.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.close(() => client.close()));
