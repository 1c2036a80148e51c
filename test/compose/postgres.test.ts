/** Starts no container. test/postgres/cli.test.ts runs the shop itself. */
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { compose } from './compose.ts';

test('the override gives every node the shop, only the database the url, and Postgres a loopback port', async () => {
  const { postgres, ...nodes } = parse(await compose('--file', 'docker-compose.postgres.yml', 'config')).services;
  expect(Object.keys(nodes)).toHaveLength(10);
  for (const [id, { volumes, environment }] of Object.entries(nodes)) {
    expect(JSON.stringify(volumes).match(/docker\/\w+\.yaml/g), id).toEqual(['docker/shop.yaml']);
    expect('DATABASE_URL' in environment, id).toBe(id === 'db');
    expect(environment, id).toHaveProperty('TIERCACHE_CONNECT');
  }
  expect(JSON.stringify(nodes.db.volumes)).toContain('/data');
  expect(postgres.ports.map((port) => JSON.stringify(port))).toEqual([expect.stringContaining('127.0.0.1')]);
});
