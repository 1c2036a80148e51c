/**
 * Peers of the first release know no close codes or failure reasons, and decide by matching these texts. Each test has
 * the production code say one of them, and checks the words together with the typed field that newer peers use.
 */
import { Writable } from 'node:stream';
import { openConnection } from '@tiercache/transport';
import { expect, onTestFinished, test, vi } from 'vitest';
import { notOffered } from '../../core/src/scattered/unsupported.ts';
import { MemoryTree } from '../../transport/test/memory-tree.ts';
import { HostedNode } from './hosted-node.ts';
import { Log } from './logs/logger.ts';
import { TestCluster } from './test-cluster.ts';

const tokenOf = (role) => `secret-of-the-role-${role}`;

async function prepare(changes) {
  const cluster = await TestCluster.prepare(changes);
  onTestFinished(() => cluster.dispose());
  return cluster;
}

test.each([
  ['an unknown token', 'unknown', /^UNAUTHENTICATED: /, 'UNAUTHENTICATED'],
  ['a client that poses as a node', 'read', /^FORBIDDEN: /, 'FORBIDDEN'],
])('the refusal of %s starts with its code', async (_, role, text, code) => {
  const tokens = new Map(['node', 'read'].map((name) => [name, { token: tokenOf(name), roles: [name] }]));
  const cluster = await prepare({ tokens });
  await cluster.start('db');
  const closed = await new Promise((resolve) => {
    const handler = { onMessage() {}, onClose: (...cause) => resolve(cause) };
    const { link, cut } = openConnection(cluster.address('db'), handler, { token: tokenOf(role) });
    onTestFinished(cut);
    link.send({ type: 'hello', protocol: 1, id: 'l1-1', role: 'l1', keeps: true });
  });
  expect(closed).toEqual([expect.stringMatching(text), code]);
});

test.each([false, true])('a standby refuses a link with "is standing by" (faults: %s)', async (faults) => {
  const { config } = await prepare({ faults });
  const standby = { ...config.nodes.get('db'), id: 'db-2' };
  const cluster = { ...config, nodes: new Map([...config.nodes, ['db-2', standby]]) };
  const log = new Log('db-2', { level: 'debug', format: 'text', stream: new Writable({ write() {} }) });
  const link = { send() {}, close: vi.fn(), backlog: 0 };
  new HostedNode(cluster, standby, log).accept(link);
  expect(link.close.mock.calls).toEqual([['db-2 is standing by', 'STANDING_BY']]);
});

test('a failed load reaches the clients that wait for it as "the loader failed: ..."', () => {
  const tree = new MemoryTree();
  const [loader, waiter] = ['a', 'b'].map((id) => tree.addCache(id, 'l1', ['db']).session);
  const lease = tree.perform((done) => loader.requestLoadLease('default/k', {}, done));
  const result = tree.perform((done) => {
    waiter.requestLoadLease('default/k', {}, done);
    tree.advance(100);
    lease.abandon('no route');
  });
  expect(result).toMatchObject({
    code: 'STORE_FAILED',
    message: 'the loader failed: no route',
    reason: 'loader-failed',
    detail: 'no route',
  });
});

test('a feature that a scattered cache lacks is refused with "is scattered, and so does not offer"', () => {
  expect(notOffered('carts', 'groups')).toMatchObject({
    code: 'INVALID',
    message: expect.stringContaining('is scattered, and so does not offer'),
    reason: 'not-offered',
  });
});
