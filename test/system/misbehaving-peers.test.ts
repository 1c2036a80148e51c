import { once } from 'node:events';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  CHAIN,
  connectTo,
  eventually,
  freshKey,
  freshKeys,
  PATIENT,
  runCli,
  until,
  useCluster,
} from '../support/index.ts';
import { HEARTBEAT, hello, RawConnection, read } from '../support/raw-link.ts';

const MIB = 2 ** 20;

// No link ends here for want of heartbeats.
const cluster = useCluster({ nodes: CHAIN, timings: PATIENT });

function linkTo(id) {
  return new RawConnection(cluster.node(id).address).open();
}

/** The release's protocol, in which values travel whole and need no acknowledgement. */
const oldHello = (id) => ({ hello: { ...hello(id).hello, protocol: 1 } });

async function expectTreeWorks() {
  const key = freshKey();
  await cluster.node('l2-1').set(key, 'value', { critical: true });
  expect(await cluster.node('l2-1').getEntry(key, { critical: true })).toMatchObject({
    value: 'value',
    path: ['l2-1', 'l1-1', 'db'],
  });
}

describe.each(Object.keys(CHAIN))('%s stays up', (id) => {
  test('when a frame is malformed, and tells the sender', async () => {
    const link = linkTo(id);
    link.sendBytes(Uint8Array.of(0x0a, 0x7f, 0x01));
    expect(await until('the link ends', () => link.closeReason)).toMatch(/malformed/);
    await expectTreeWorks();
  });

  test('when a request comes before the hello, and tells the sender', async () => {
    const link = linkTo(id);
    link.send(read(1, 'key'));
    expect(await until('the link ends', () => link.closeReason)).toMatch(/hello/);
    await expectTreeWorks();
  });

  test('when a peer does not speak gRPC', async () => {
    const socket = connectTo(cluster.node(id).address).resume();
    socket.end('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await once(socket, 'close').catch((error) => expect(error.code).toBe('ECONNRESET'));
    await expectTreeWorks();
  });
});

test('arbitrary bytes end their own link, and not another on the same connection', async () => {
  const connection = new RawConnection(cluster.node('l1-1').address);
  const neighbour = connection.open();
  neighbour.send(hello('neighbour'));
  let id = 0;
  const frames = fc.array(fc.uint8Array({ maxLength: 100, size: 'max' }), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(frames, fc.boolean(), async (frames, greet) => {
    const link = connection.open();
    if (greet) link.send(hello('stray'));
    for (const frame of frames) link.sendBytes(frame);
    // Some bytes make a valid frame. If the link lives on, it must still understand a goodbye.
    link.send({ goodbye: {} });
    await link.ended();
    expect(link.closeReason).toMatch(/^(malformed.*|.*hello|)$/);
    link.stream.close();
    neighbour.received.length = 0;
    neighbour.send(read(++id, freshKey()));
    expect(await neighbour.first('value')).toMatchObject({ id });
  });
  await fc.assert(property, { numRuns: 50 });
  await expectTreeWorks();
});

test('a key past the limit, from a client that does not check, is refused, and the link lives on', async () => {
  const link = linkTo('l2-1');
  link.send(hello('careless'), read(1, 'k'.repeat(1025)));
  expect(await link.first('failure')).toMatchObject({ id: 1, message: expect.stringContaining('1 KiB') });
  link.send(read(2, freshKey()));
  expect(await link.first('value')).toMatchObject({ id: 2 });
});

test.each([
  ['l2-1', /in use/],
  ['db', /in use|another process/],
])('a second %s is refused with a clear error, and the first goes on', async (id, cause) => {
  const { code, stderr } = await runCli(['node', '--config', cluster.config, '--id', id]);
  expect(code).toBeGreaterThan(1);
  expect(stderr).toMatch(cause);
  expect(stderr).not.toMatch(/^\s+at /m);
  await expectTreeWorks();
});

test.each([
  [{ upload: { data: Buffer.of(1) } }, /continues no value/],
  [{ write: { id: 1, chunkedBytes: 5 } }, /does not match its chunks/],
  [{ downloaded: {} }, /never sent/],
])('a bad chunk ends its link: %j (R25)', async (message, reason) => {
  const link = linkTo('l2-1');
  link.send(hello('chunky'), message);
  expect(await until('the link ends', () => link.closeReason)).toMatch(reason);
  await expectTreeWorks();
});

describe('a child that stops reading (R13)', () => {
  test('is sent only a few chunks, and the reads beyond its limit are deferred (R25)', async () => {
    const key = freshKey();
    const node = cluster.node('l2-1');
    await node.set(key, Buffer.alloc(MIB));
    await node.get(key);
    const putOffBefore = await node.measure('readsPutOff');
    const link = linkTo('l2-1');
    const reads = Array.from({ length: 1000 }, (_, i) => read(i + 1, key));
    link.send(hello('silent'), ...reads, HEARTBEAT);
    await link.first('grant');
    expect(link.all('download')).toHaveLength(4);
    expect((await node.measure('readsPutOff')) - putOffBefore).toBeGreaterThan(900);
    link.send({ goodbye: {} });
  });

  test('has its reads deferred instead of queued, while others go on', async () => {
    const key = freshKey();
    await cluster.node('l2-1').set(key, Buffer.alloc(MIB));
    const link = linkTo('l2-1');
    link.stream.pause();
    link.send(oldHello('greedy'), HEARTBEAT, ...Array.from({ length: 1000 }, (_, i) => read(i + 1, key)));
    await expectTreeWorks();

    link.stream.resume();
    await until('each read is answered', () => link.all('value').length + link.all('busy').length === 1000);
    expect(link.all('value').length).toBeLessThan(100);
  });

  test('is told to drop its copy once its pushes pile up, instead of being sent more', async () => {
    const key = freshKey();
    const link = linkTo('l1-1');
    link.send(oldHello('deaf'), HEARTBEAT, read(1, key));
    expect(await link.first('value')).toMatchObject({ keep: true });
    link.stream.pause();

    const writes = 48;
    const writer = await cluster.cache('l1-1', { nearCache: false });
    for (let i = 0; i < writes; i++) await writer.set(key, Buffer.alloc(MIB));
    await expectTreeWorks();

    link.stream.resume();
    link.send({ sync: { id: 2, timeoutMs: 30_000 } });
    expect(await link.first('synced')).toMatchObject({ id: 2 });
    expect(link.all('update').length).toBeLessThan(writes);
    expect(link.all('invalidate')).toContainEqual({ keys: [`default/${key}`] });
  });
});

test('a small value that arrived in a large frame does not pin that frame', async () => {
  setFlagsFromString('--expose-gc');
  const collectGarbage = runInNewContext('gc');
  const memoryInUse = () => {
    collectGarbage();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  };
  const [large, ...small] = freshKeys(201);
  const largeBytes = 200_000;
  const writer = await cluster.cache('l2-1', { nearCache: false });
  await writer.setMany([[large, 'x'.repeat(largeBytes)], ...small.map((key) => [key, key.padEnd(40, '.')])]);
  const reader = await cluster.cache('l2-1', { nearCache: { maxBytes: '150kb' } });
  const before = memoryInUse();

  for (const key of small) await reader.getMany([key, large]);

  await eventually(() => expect(memoryInUse() - before).toBeLessThan((small.length * largeBytes) / 4));
  for (const key of small) expect(await reader.getEntry(key)).toMatchObject({ source: 'near' });
});
