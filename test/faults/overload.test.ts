/** Floods a small cluster past each of its limits (R13). Requests pile up behind keys whose store does not answer. */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { DEFAULT_BOUNDS } from '@tiercache/core';
import { CacheClient } from '@tiercache/transport/services';
import { afterEach, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { CHAIN, eventually, freshKey, until, useCluster } from '../support/index.ts';
import { HEARTBEAT, hello, RawConnection } from '../support/raw-link.ts';

const MIB = 2 ** 20;
const { requests: MAX_REQUESTS, writeBytes: MAX_WRITE_BYTES, backlogBytes: MAX_BACKLOG_BYTES } = DEFAULT_BOUNDS;
const MAX_CALLS_PER_CONNECTION = 4096;
/** gRPC takes in all the calls that have arrived in one turn, so thousands at once would hold up the heartbeats. */
const CALLS_PER_WAVE = 250;
/** `ERROR_CODE_OVERLOADED` in link.proto. */
const OVERLOADED = 7;
/** Longer than a test, so that no answer here comes from a timeout. */
const timeoutMs = 120_000;

/** Longer than the defaults, because other tests share the processors. */
const TIMINGS = { lease: 16_000, heartbeat: 200, suspectAfter: 8000 };

const cluster = useCluster({
  // The client node is the bystander. It has a process of its own, so that the flood's sender cannot stall it.
  nodes: { ...CHAIN, 'client-1': { parent: 'l2-1' } },
  timings: TIMINGS,
  modules: { 'source.mjs': new URL('../support/folder-store.js', import.meta.url) },
  file: { caches: { rows: { store: 'module', path: './source.mjs', timeout: '2m' } } },
});

async function linkHealth() {
  const ids = ['client-1', 'l2-1', 'l1-1'];
  const statuses = await Promise.all(ids.map((id) => cluster.node(id).status()));
  return statuses.map(({ id, serving, counters: { leaseLapses, failovers } }) => ({
    id,
    serving,
    leaseLapses,
    failovers,
  }));
}

let before;
beforeEach(async () => {
  before = await linkHealth();
});
afterEach(async () => {
  expect(await linkHealth()).toEqual(before);
});

/** A key whose store hangs, until `release` makes it fail. */
function stuckKey() {
  const name = freshKey();
  const file = (kind) => join(cluster.dir, `${name}.${kind}`);
  writeFileSync(file('fail'), '');
  writeFileSync(file('hang'), '');
  const release = () => rmSync(file('hang'), { force: true });
  onTestFinished(release);
  return { key: `rows/${name}`, release };
}

async function linkTo(id) {
  const link = new RawConnection(cluster.node(id).address).open();
  // In protocol 1 nothing paces the link, so the flood meets the node's own limits.
  link.send({ hello: { ...hello(freshKey()).hello, protocol: 1 } }, HEARTBEAT);
  const timer = setInterval(() => link.send(HEARTBEAT), TIMINGS.heartbeat);
  onTestFinished(() => clearInterval(timer));
  const { version } = await link.first('grant');
  return Object.assign(link, { version });
}

/** Sends without waiting for any answer, in frames of `perFrame` messages. */
async function flood(link, count, messageOf, perFrame = 5000) {
  for (let sent = 0; sent < count; sent += perFrame) {
    link.send(...Array.from({ length: Math.min(perFrame, count - sent) }, (_, index) => messageOf(sent + index + 1)));
    await nextTurn();
  }
}

const readOf = (key) => (id) => ({ read: { id, timeoutMs, key: typeof key === 'string' ? key : key(id) } });

function writeOf(link, key, data) {
  const fields = { timeoutMs, client: freshKey(), lowWatermark: 1, baseVersion: link.version };
  return (id) => ({ write: { id, seq: id, ...fields, mutations: [{ key, kind: 'VALUE_KIND_BYTES', data }] } });
}

function untilAnswered(link, count, type) {
  return until(`${count} requests are answered`, () => {
    if (link.closeReason !== undefined) throw new Error(`the link has ended: ${link.closeReason}`);
    return link.received.length >= count && link.all(type).length >= count;
  });
}

/** The refusals come while the store still hangs, so they have waited for nothing. */
async function expectRefusals(link, count) {
  await untilAnswered(link, count, 'failure');
  expect(link.all('failure').map(({ code }) => code)).toEqual(Array(count).fill(OVERLOADED));
}

describe.each(['l2-1', 'db'])('%s', (id) => {
  test('answers a flood of misses that it has room for', async () => {
    const link = await linkTo(id);
    const prefix = freshKey();
    await flood(
      link,
      40_000,
      readOf((n) => `default/${prefix}-${n}`),
    );
    await untilAnswered(link, 40_000, 'value');
    link.send({ goodbye: {} });
  });

  test('refuses the reads beyond its limit', async () => {
    const { key, release } = stuckKey();
    const link = await linkTo(id);
    await flood(link, MAX_REQUESTS + 20_000, readOf(key));
    await expectRefusals(link, 20_000);
    link.send({ goodbye: {} });
    await link.ended();
    release();
    // Once there is room again, a miss gets through.
    await eventually(() => cluster.node('client-1').get(freshKey()));
  });

  test('queues no more than its limit for a child that asks for more than it reads', async () => {
    const key = freshKey();
    await cluster.node('l2-1').set(key, Buffer.alloc(MIB));
    await cluster.node('l2-1').get(key);
    const link = await linkTo(id);
    const putOff = () => cluster.node(id).measure('readsPutOff');
    const putOffBefore = await putOff();
    link.stream.pause();
    await flood(link, 1000, readOf(`default/${key}`));
    await eventually(async () => expect((await putOff()) - putOffBefore).toBeGreaterThan(900));
    const [, queued] = (await cluster.node(id).admin.metrics()).match(/^tiercache_largest_backlog_bytes\S+ (\d+)/m);
    expect(Number(queued)).toSatisfy((bytes) => bytes > 16 * MIB && bytes < MAX_BACKLOG_BYTES + 2 * MIB);
  });
});

test('unary calls beyond the limit of a connection are refused', async () => {
  const { key, release } = stuckKey();
  const client = new CacheClient(cluster.node('l2-1').address);
  onTestFinished(() => client.close());
  await client.read(`default/${freshKey()}`);
  const codes = [];
  const calls = [];
  for (let sent = 1; sent <= MAX_CALLS_PER_CONNECTION + 500; sent++) {
    calls.push(client.read(key, { timeoutMs }).catch(({ code }) => codes.push(code)));
    if (sent % CALLS_PER_WAVE === 0) await cluster.node('l2-1').admin.catchUp();
  }
  await until('the excess calls are answered', () => codes.length >= 500);
  expect(codes).toEqual(Array(500).fill('OVERLOADED'));
  release();
  await Promise.all(calls);
});

// Last, because the store would take long to work off these writes.
test('writes beyond the limits on their bytes and their number are refused, at the L2 and the database', async () => {
  const { key } = stuckKey();
  const large = Buffer.alloc(4 * MIB);
  const room = Math.floor(MAX_WRITE_BYTES / (large.length + key.length));
  const tablesOf = async (id) => (await cluster.node(id).status()).tables;
  const waiting = async () => [(await tablesOf('l2-1')).requests, (await tablesOf('db')).writes];

  for (const { data, fitting, excess, total, perFrame } of [
    { data: large, fitting: room, excess: 3, total: room, perFrame: 1 },
    { data: Buffer.of(1), fitting: MAX_REQUESTS - room, excess: 5000, total: MAX_REQUESTS },
  ]) {
    const viaL2 = await linkTo('l2-1');
    await flood(viaL2, fitting + excess, writeOf(viaL2, key, data), perFrame);
    await expectRefusals(viaL2, excess);
    await eventually(async () => expect(await waiting()).toEqual([total, total]), undefined, 100);

    const direct = await linkTo('db');
    await flood(direct, excess, writeOf(direct, key, data), perFrame);
    await expectRefusals(direct, excess);
    expect(await waiting()).toEqual([total, total]);
  }
});
