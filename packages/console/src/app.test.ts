/** What the console decides without asking a node. No port is opened. */
import { Log } from '@tiercache/server';
import { loadCluster } from '@tiercache/server/config';
import { afterAll, describe, expect, test } from 'vitest';
import { createApp } from './app.ts';

const cluster = await loadCluster(undefined, { basePort: 0 });
const config = { ...cluster.console, address: 'console.test:8000', hosts: ['Cache.example.com'] };
const routes = [];
const app = await createApp(cluster, config, {
  log: new Log('console', { level: 'error', format: 'text' }),
  installation: { root: process.cwd(), version: '1.2.3' },
  onRoute: (route) => routes.push(route),
});
afterAll(() => app.close());

const KEY = '/caches/default/keys/k';
const statusOf = async (headers, url = '/caches', method = 'GET') =>
  (await app.inject({ method, url, headers })).statusCode;

test('the OpenAPI document has exactly the routes, their roles, and every schema that it refers to', async () => {
  const response = await app.inject('/openapi.json');
  const { paths, components } = response.json();
  const described = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, { description }]) => {
      const role = /^Needs (\w+)\.$/.exec(description)?.[1];
      return `${method.toUpperCase()} ${path.replace(/\{(\w+)\}/g, ':$1')} ${role}`;
    }),
  );
  const served = routes
    .filter(({ method, url }) => method !== 'HEAD' && !/\.(css|js|svg)$/.test(url))
    .map(({ method, url, config }) => `${method} ${url} ${config?.role}`);
  expect(served.sort()).toEqual(described.sort());
  const referred = [...response.body.matchAll(/"#\/components\/schemas\/(\w+)"/g)].map(([, name]) => name);
  expect(new Set(referred)).toEqual(new Set(Object.keys(components.schemas)));
});

describe('the origin guard', () => {
  test.each([
    [200, { host: '127.0.0.1:9000' }],
    [200, { host: '[::1]:9000' }],
    [200, { host: 'console.test:9000' }],
    [200, { host: 'CACHE.example.com', origin: 'https://cache.example.com' }],
    [200, { host: 'localhost:9000', origin: 'http://localhost:9000', 'sec-fetch-site': 'same-origin' }],
    [403, { host: 'other.test' }],
    [403, { host: 'localhost.other.test' }],
    [403, { host: '127.0.0.1.other.test:9000' }],
    [403, { host: 'localhost:9000', origin: 'http://localhost:9001' }],
    [403, { origin: 'null' }],
    [403, { 'sec-fetch-site': 'cross-site' }],
    [403, { 'sec-fetch-site': 'same-site' }],
  ])('gives %i to %j', async (status, headers) => {
    expect(await statusOf(headers)).toBe(status);
  });

  test('lets a link from another site open the page, and nothing else', async () => {
    const link = { 'sec-fetch-site': 'cross-site', 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'document' };
    expect(await statusOf(link, '/')).toBe(await statusOf({}, '/'));
    expect(await statusOf({ ...link, 'sec-fetch-dest': 'iframe' }, '/')).toBe(403);
    expect(await statusOf(link, KEY)).toBe(403);
    expect(await statusOf(link, '/check', 'POST')).toBe(403);
  });
});

test.each([
  [400, /critcal/, { method: 'PUT', url: `${KEY}?critcal` }],
  [400, /ttl: expected a duration/, { method: 'PUT', url: `${KEY}?ttl=soon` }],
  [400, /by: expected a whole number/, { method: 'POST', url: `${KEY}/increment?by=1.5` }],
  [400, /no body/, { method: 'POST', url: `${KEY}/increment`, body: { by: 2 } }],
  [400, /no condition/, { method: 'POST', url: `${KEY}/increment`, headers: { 'if-match': '"7"' } }],
  [400, /minVersion/, { url: `${KEY}?minVersion=-1` }],
  [400, /double quotes/, { method: 'PUT', url: KEY, headers: { 'if-match': '7' } }],
  [400, /UTF-8/, { method: 'PUT', url: KEY, headers: { 'content-type': 'text/plain' }, body: Buffer.of(255) }],
  [415, /gzip/, { method: 'PUT', url: KEY, headers: { 'content-encoding': 'gzip' }, body: 'x' }],
  [400, /url/, { url: '/caches/default/keys/%ff' }],
  [400, /key/, { url: '/caches/default/keys/' }],
  [413, /key/, { url: `${KEY}${'k'.repeat(1024)}` }],
  [404, /no cache "nope"/, { url: '/caches/nope/keys/k' }],
  [404, /no GET route/, { url: '/nodes/db/crash' }],
  [400, /not JSON/, { method: 'POST', url: '/operations', body: '{' }],
  [400, /needs a value/, { method: 'POST', url: '/operations', body: { op: 'write', key: 'k' } }],
  [400, /delayMs/, { method: 'POST', url: '/nodes/db/delay', body: { delayMs: -1 } }],
])('bad input gets %i and a message like %s', async (status, message, request) => {
  const response = await app.inject(request);
  expect([response.statusCode, response.json()]).toEqual([
    status,
    { code: expect.any(String), message: expect.stringMatching(message) },
  ]);
});
