/** `check` and node discovery against mock admin services, which can hold what a real node never would. */
import { createServer, listen } from '@tiercache/transport';
import { adminService } from '@tiercache/transport/services';
import { expect, onTestFinished, test } from 'vitest';
import { runCli } from '../support/cli.ts';

const item = (key, version, text, state = 'live', cache = 'default') => {
  return { cache, key, version, state, kind: 'text', size: text.length, value: { text } };
};

/** Each spec has `entries`, and may have `status` fields and a `catchUp` that changes the entries or throws. */
async function mockCluster(specs, advertisedHost = '127.0.0.1') {
  const cluster = { nodes: [], caches: ['default', 'pages'], leaseMs: 2000 };
  const ports = [];
  for (const [id, spec] of Object.entries(specs)) {
    const role = id === 'db' ? 'database' : id.split('-')[0];
    const server = createServer();
    onTestFinished(() => server.forceShutdown());
    server.addService(adminService(), {
      Status: (_call, reply) => reply(null, { id, role, serving: true, cluster, ...spec.status }),
      CatchUp(_call, reply) {
        spec.catchUp?.(spec.entries);
        reply(spec.refusal ?? null, {});
      },
      Inspect(call) {
        const { cache, keys } = call.request;
        const wanted = (entry) => (!cache || entry.cache === cache) && (keys.length === 0 || keys.includes(entry.key));
        call.write({ entries: spec.entries.filter(wanted) });
        call.end();
      },
    });
    ports.push(await listen(server, '127.0.0.1:0'));
    cluster.nodes.push({ id, role, address: `${advertisedHost}:${ports.at(-1)}`, parent: id === 'db' ? '' : 'db' });
  }
  return (...args) => runCli([...args, '--connect', `127.0.0.1:${ports.at(-1)}`]);
}

const db = {
  entries: [item('a', 5, 'new', 'stored'), item('b', 6, 'b', 'stored'), item('a', 7, 'p', 'stored', 'pages')],
};

test('names each wrong copy with its node, cache and key', async () => {
  const cli = await mockCluster({
    db,
    'l1-1': { entries: [item('a', 4, 'old'), item('b', 6, 'b'), item('ghost\x1b', 2, 'x')] },
    'l1-2': { entries: [item('b', 9, 'b'), item('a', 7, 'q', 'live', 'pages')] },
  });
  const [json, text, narrowed] = await Promise.all([
    cli('check', '--json'),
    cli('check'),
    cli('check', '--cache', 'pages'),
  ]);
  expect([json.code, text.code, narrowed.code]).toEqual([1, 1, 1]);
  expect(JSON.parse(json.stdout).faults.map(({ node, cache, key, reason }) => [node, cache, key, reason])).toEqual([
    ['l1-1', 'default', 'a', 'stale'],
    ['l1-1', 'default', 'ghost\x1b', 'not in the database'],
    ['l1-2', 'default', 'b', 'ahead'],
    ['l1-2', 'pages', 'a', 'wrong value'],
  ]);
  expect(text.stdout).toContain('FAULT on l1-1, key "a", stale: it has "old" at version 4, and the database has "new"');
  expect(text.stdout).toContain('4 faults in 5 copies.');
  expect(text.stdout).not.toContain('\x1b');
  expect(narrowed.stdout).toMatch(/^FAULT on l1-2, key pages\/"a".*\nNODE/);
});

test('a push in flight, a copy that is not served, and a node that serves nothing are no faults', async () => {
  const cli = await mockCluster({
    db,
    'l1-1': { entries: [item('a', 4, 'old')], catchUp: (entries) => entries.splice(0, 1, item('a', 5, 'new')) },
    'l1-2': { entries: [item('a', 4, 'old', 'frozen'), item('b', 1, 'old', 'suspect')] },
    'l1-3': { entries: [item('a', 4, 'old')], status: { serving: false } },
    'l1-4': { entries: [item('a', 4, 'old')], status: { id: 'stranger' } },
    'l1-5': { entries: [], status: { serving: false, crashed: true } },
  });
  const { code, stdout } = await cli('check', '--json');
  expect({ code, ...JSON.parse(stdout) }).toMatchObject({
    code: 0,
    faults: [],
    unserved: [{ reason: 'frozen' }, { reason: 'suspect' }],
    nodes: [
      { state: 'checked', inFlight: 1 },
      { state: 'checked', frozen: 1, suspect: 1 },
      { state: 'no lease' },
      { state: 'down', reason: expect.stringContaining('is stranger, not l1-4') },
      { state: 'crashed' },
    ],
  });
});

test('a serving node that cannot catch up is not called clean', async () => {
  const cli = await mockCluster({ db, 'l1-1': { entries: [item('a', 4, 'old')], refusal: new Error('stuck') } });
  expect(await cli('check')).toMatchObject({ code: 4, stdout: expect.stringMatching(/l1-1 .*unfinished: .*stuck/) });
});

test('nodes that advertise another host are reached on loopback, as published ports are', async () => {
  // Nothing listens on this second loopback address.
  const cli = await mockCluster({ db, 'l1-1': { entries: [item('b', 6, 'b')] }, 'l1-2': { entries: [] } }, '127.0.0.2');
  expect(await cli('check')).toMatchObject({ code: 0, stdout: expect.stringMatching(/No faults in 1 copy\.\n$/) });
});
