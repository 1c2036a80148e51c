import { once } from 'node:events';
import { connect, createServer as createTcpServer } from 'node:net';
import { Client, credentials } from '@grpc/grpc-js';
import { expect, onTestFinished, test, vi } from 'vitest';
import { DOWN_FRAMES, UP_FRAMES } from './codec/frame.ts';
import { CHANNEL_OPTIONS, LINK_METHOD } from './grpc.ts';
import { addLinkService, createServer, dial, listen, openConnection } from './index.ts';
import { FRAME_BYTES } from './stream-link.ts';

const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 5 });
const ack = (id) => ({ type: 'ack', id });
const synced = (id) => ({ type: 'synced', id });
const MIB = 'x'.repeat(2 ** 20);
const bigUp = { type: 'release', keys: [MIB] };
const bigDown = { type: 'thaw', keys: [MIB] };

function recorder() {
  const end = { messages: [], reasons: [], codes: [] };
  return Object.assign(end, {
    onMessage: (message) => end.messages.push(message),
    onClose: (reason, code) => {
      end.reasons.push(reason);
      end.codes.push(code);
    },
  });
}

async function serve(addServices) {
  const server = createServer();
  addServices(server);
  onTestFinished(() => server.forceShutdown());
  const port = await listen(server, '127.0.0.1:0');
  return { server, port, address: `127.0.0.1:${port}` };
}

async function startParent(onAccept = () => {}) {
  const ends = [];
  const accept = (link) => {
    ends.push(Object.assign(recorder(), { link }));
    onAccept(link);
    return ends.at(-1);
  };
  return { ends, ...(await serve((server) => addLinkService(server, accept))) };
}

function startChild(address) {
  const end = recorder();
  Object.assign(end, openConnection(address, end));
  onTestFinished(() => end.cut());
  return end;
}

async function startTcp(onSocket) {
  const server = createTcpServer((socket) => {
    socket.on('error', () => {});
    onTestFinished(() => socket.destroy());
    onSocket(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

/** A child's end and a parent's end that have exchanged a message, joined through a relay that can stop reading. */
async function startPair() {
  const parent = await startParent();
  const relay = {};
  const address = await startTcp((toChild) => {
    const toParent = connect(parent.port, '127.0.0.1').on('error', () => {});
    onTestFinished(() => toParent.destroy());
    relay.thaw = () => toChild.pipe(toParent).pipe(toChild);
    relay.freeze = () => [toChild, toParent].map((socket) => socket.unpipe());
    relay.thaw();
  });
  const child = startChild(address);
  await until(() => expect(parent.ends).toHaveLength(1));
  parent.ends[0].link.send(synced(0));
  await until(() => expect(child.messages.splice(0)).toHaveLength(1));
  return { child, parent: parent.ends[0], server: parent.server, relay };
}

test('messages arrive in order, both ways', async () => {
  const { child, parent } = await startPair();
  const ids = Array.from({ length: 50_000 }, (_, id) => id);
  for (const id of ids) {
    child.link.send(ack(id));
    parent.link.send(synced(id));
    if (id % 40_000 === 0) await new Promise(setImmediate);
  }
  await until(() => expect(parent.messages.length + child.messages.length).toBe(2 * ids.length));
  expect(parent.messages).toEqual(ids.map(ack));
  expect(child.messages).toEqual(ids.map(synced));
});

test("one turn's messages are one frame, until it is full", async () => {
  const frames = [];
  const link = (call) => call.on('data', (bytes) => frames.push(UP_FRAMES.decode(bytes).messages.length));
  const { address } = await serve((server) => server.addService({ link: LINK_METHOD }, { link }));
  const child = startChild(address);
  for (let id = 0; id < 100; id++) child.link.send(await ack(id));
  await until(() => expect(frames).toEqual([100]));
  for (let i = 0; i < 5; i++) child.link.send({ type: 'release', keys: ['k'.repeat(FRAME_BYTES / 2)] });
  await until(() => expect(frames).toEqual([100, 2, 2, 1]));
});

test('a message of 48 MiB passes, both ways', async () => {
  const { child, parent } = await startPair();
  const keys = Array(48).fill(MIB);
  child.link.send({ type: 'release', keys });
  parent.link.send({ type: 'thaw', keys });
  await until(() => expect(parent.messages.length + child.messages.length).toBe(2));
  for (const { messages } of [child, parent]) expect(messages[0].keys.filter((key) => key === MIB).length).toBe(48);
});

test.each([
  ['child', 'parent', ack(1), 'moving home', 'moving home'],
  ['child', 'parent', ack(1), undefined, 'closed by the peer'],
  ['parent', 'child', synced(1), 'too\x1b[2Jslow', 'too [2Jslow'],
  ['parent', 'child', synced(1), undefined, 'closed by the peer'],
])('a %s that closes tells the %s, behind what it sent', async (closer, other, message, reason, heard) => {
  const pair = await startPair();
  pair[closer].link.send(message);
  pair[closer].link.close(reason);
  pair[closer].link.send(message);
  await pair.child.freed;
  await until(() => expect(pair[other].reasons).toEqual([heard]));
  expect(pair[other].messages).toEqual([message]);
  expect(pair[closer].reasons).toEqual([]);
});

test('a link closed before it has connected still delivers', async () => {
  const { ends, address } = await startParent();
  const link = dial(address, recorder());
  link.send({ type: 'goodbye' });
  link.close('done');
  await until(() => expect(ends).toMatchObject([{ messages: [{ type: 'goodbye' }], reasons: ['done'] }]));
});

test('a parent may refuse a link as it accepts it', async () => {
  const { ends, address } = await startParent((link) => link.close('too many children'));
  const child = startChild(address);
  child.link.send(ack(1));
  await child.freed;
  expect(child.reasons).toEqual(['too many children']);
  expect(ends).toMatchObject([{ messages: [], reasons: [] }]);
});

test.each([
  ['come back later', 'STANDING_BY', 'STANDING_BY'],
  ['come back later', 'FROM_THE_FUTURE', undefined],
  ['come back later', 'toString', undefined],
  ['db-2 is standing by', undefined, 'STANDING_BY'],
])('a link that is refused with %j and the code %s ends with the code %s', async (reason, sentCode, code) => {
  const { address } = await startParent((link) => link.close(reason, sentCode));
  const child = startChild(address);
  await until(() => expect(child).toMatchObject({ reasons: [reason], codes: [code] }));
});

test('a handler that closes its link hears no more of the frame', async () => {
  const { child, parent } = await startPair();
  parent.onMessage = vi.fn(() => parent.link.close());
  child.link.send(ack(1));
  child.link.send(ack(2));
  await child.freed;
  expect(parent.onMessage.mock.calls).toEqual([[ack(1)]]);
});

test('a broken connection is reported once at each end', async () => {
  const { child, parent, server } = await startPair();
  server.forceShutdown();
  await child.freed;
  await until(() => expect(parent.reasons).toEqual(['connection lost']));
  expect(child.reasons).toEqual(['connection lost']);
});

test.each([
  ['child', 'parent', bigUp],
  ['parent', 'child', bigDown],
])("a %s's backlog holds what a frozen %s has not taken", async (sender, receiver, message) => {
  const pair = await startPair();
  const { link } = pair[sender];
  pair.relay.freeze();
  for (let i = 0; i < 16; i++) link.send(message);
  // One window's worth leaves with no word from the peer. It is megabytes, not HTTP/2's default.
  await until(() => expect(link.backlog).toBeLessThan(16 * MIB.length));
  for (let turn = 0; turn < 200; turn++) await new Promise(setImmediate);
  expect(link.backlog).toBeGreaterThan(11 * MIB.length);
  pair.relay.thaw();
  await until(() => expect([pair[receiver].messages.length, link.backlog]).toEqual([16, 0]));
});

test('closing frees both ends though the peer is frozen', async () => {
  const { child, parent, relay, server } = await startPair();
  relay.freeze();
  for (let i = 0; i < 16; i++) {
    child.link.send(bigUp);
    parent.link.send(bigDown);
  }
  child.link.close();
  parent.link.close();
  await child.freed;
  await new Promise((resolve) => server.tryShutdown(resolve));
  await until(() => expect([child.link.backlog, parent.link.backlog]).toEqual([0, 0]));
  expect([...child.reasons, ...parent.reasons]).toEqual([]);
});

test('closing a link to a peer that never speaks destroys the socket', async () => {
  const sockets = [];
  const address = await startTcp((socket) => {
    socket.allowHalfOpen = true;
    sockets.push(socket.resume());
  });
  const child = startChild(address);
  await until(() => expect(sockets).toHaveLength(1));
  child.link.close();
  await child.freed;
  // Only a socket that is gone answers with a reset; one that was politely half closed would go on listening.
  await until(() => {
    sockets[0].write('\0');
    expect(sockets[0].destroyed).toBe(true);
  });
});

test('a failed dial says why, later, and the next dial inherits no backoff', async () => {
  const { server, port } = await startParent();
  await new Promise((resolve) => server.tryShutdown(resolve));
  const bare = await serve(() => {});
  const children = [`127.0.0.1:${port}`, `localhost:${port}`, 'no port', bare.address].map(startChild);
  expect(children.flatMap(({ reasons }) => reasons)).toEqual([]);
  await until(() => expect(children.flatMap(({ reasons }) => reasons)).toHaveLength(4));
  expect(children[0].reasons).toEqual(['connection refused']);
  expect(children[1].reasons[0]).toMatch(/^(connection refused|host unreachable)$/);
  expect(children[2].reasons).toEqual(['not a host:port address']);
  expect(children[3].reasons).toEqual(['the peer takes no links']);

  const reborn = createServer();
  onTestFinished(() => reborn.forceShutdown());
  const parent = recorder();
  addLinkService(reborn, () => parent);
  await listen(reborn, `127.0.0.1:${port}`);
  startChild(`localhost:${port}`).link.send(ack(1));
  await until(() => expect(parent.messages).toEqual([ack(1)]));
});

test('proxy variables are ignored', async () => {
  const proxy = await startTcp((socket) => socket.destroy());
  onTestFinished(() => vi.unstubAllEnvs());
  for (const name of ['grpc_proxy', 'http_proxy']) vi.stubEnv(name, `http://${proxy}`);
  for (const name of ['no_grpc_proxy', 'no_proxy']) vi.stubEnv(name, '');
  const { ends, address } = await startParent();
  startChild(address).link.send(ack(1));
  await until(() => expect(ends).toMatchObject([{ messages: [ack(1)] }]));
});

test('a malformed frame ends its own link, with the reason, and no other', async () => {
  const { ends, address } = await startParent();
  const bystander = startChild(address);
  await until(() => expect(ends).toHaveLength(1));
  const client = new Client(address, credentials.createInsecure(), CHANNEL_OPTIONS);
  onTestFinished(() => client.close());
  const call = client.makeBidiStreamRequest(LINK_METHOD.path, Buffer.from, Buffer.from);
  call.write(Buffer.from([0x0a, 0x7f]));
  const frames = await call.toArray();

  const closeReason = 'malformed frame: it is cut short';
  expect(frames.map(DOWN_FRAMES.decode)).toEqual([{ messages: [], closeReason }]);
  bystander.link.send(ack(1));
  await until(() => expect(ends).toMatchObject([{ messages: [ack(1)], reasons: [] }, { reasons: [closeReason] }]));
});

test("a handler's exception is left uncaught", async () => {
  const { child, parent } = await startPair();
  const broken = new Error('broken invariant');
  parent.onMessage = () => {
    throw broken;
  };
  onTestFinished(() => process.setUncaughtExceptionCaptureCallback(null));
  const uncaught = new Promise((resolve) => process.setUncaughtExceptionCaptureCallback(resolve));
  child.link.send(ack(1));
  expect(await uncaught).toBe(broken);
});

test('listen names the address and the problem', async () => {
  const { server, address } = await startParent();
  await expect(listen(server, address)).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: `cannot listen on ${address}: the port is already in use`,
  });
  await expect(listen(server, '7401')).rejects.toMatchObject({ code: 'INVALID' });
});
