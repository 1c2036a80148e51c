import { expect, onTestFinished, test, vi } from 'vitest';
import { TestCluster, text } from '../test-cluster.ts';

const secret = (name) => `${name}-0123456789abcdef`;
const tokens = new Map([
  ['cluster', { token: secret('cluster'), roles: ['node'] }],
  ['app', { token: secret('app'), roles: ['read', 'write'], caches: ['users'] }],
]);

async function prepare(changes) {
  const cluster = await TestCluster.prepare(changes);
  onTestFinished(() => cluster.dispose());
  return cluster;
}

test('unary calls reach only the caches of their token', async () => {
  const caches = new Map(['default', 'users'].map((name) => [name, { store: 'memory' }]));
  const cluster = await prepare({ tokens, caches });
  await cluster.startAll({ level: 'trace', format: 'text' });
  const app = cluster.cache('client-1', { token: secret('app') });
  await app.write({ ...text('a', 'v'), key: 'users/a' });
  expect((await app.read('users/a')).entry.data).toBe('v');
  for (const call of [
    () => app.read('default/a'),
    () => app.read('unknown/a'),
    () => app.readMany('default', ['a']),
    () => app.write(text('a', 'v')),
    () => app.write({ ...text('a', 'v'), key: 'users/a', tags: { group: 'default', dependsOn: [] } }),
    () => app.invalidate('default'),
    () => app.clear('default'),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: 'FORBIDDEN' });
  }
  expect(cluster.lines.join('\n')).not.toContain('0123456789abcdef');
});

test('a node that its parent refuses says so once', async () => {
  const cluster = await prepare({ tokens: new Map(tokens) });
  await cluster.start('db');
  cluster.config.tokens.set('cluster', { token: secret('other'), roles: ['node'] });
  await cluster.start('l1-1', { level: 'debug', format: 'text' });
  const refusals = () => cluster.lines.filter((line) => line.includes('UNAUTHENTICATED'));
  await vi.waitFor(() => expect(refusals().length).toBeGreaterThan(1), { timeout: 10_000 });
  expect(refusals().filter((line) => !line.includes('| debug'))).toEqual([
    expect.stringMatching(/error \| refused .*the token is not one of this cluster's; check/),
  ]);
});

test.each(['listen', 'metrics'])(
  'a node does not start with its %s beyond loopback and no credentials',
  async (key) => {
    const cluster = await prepare();
    const { nodes } = cluster.config;
    nodes.set('l1-1', { ...nodes.get('l1-1'), [key]: '0.0.0.0:0' });
    await expect(cluster.start('l1-1')).rejects.toThrow('will not listen on 0.0.0.0:0 without credentials');
  },
);
