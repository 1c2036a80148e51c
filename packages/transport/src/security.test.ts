import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { TiercacheError } from '@tiercache/core';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { makeAuthority } from '../test/certificates.ts';
import { MAX_MESSAGE_BYTES, WINDOW_BYTES } from './grpc.ts';
import { addLinkService, callerOf, createServer, listen, openConnection } from './index.ts';
import { RpcClient } from './services/rpc-client.ts';

const dir = mkdtempSync(join(tmpdir(), 'tiercache-tls-'));
afterAll(() => rmSync(dir, { recursive: true }));
const authority = makeAuthority(dir, 'ca');
const ca = authority.cert;
const pair = ({ cert, key }) => ({ cert, key });
const byIp = pair(authority.issue('by-ip', 'IP:127.0.0.1'));
const byName = pair(authority.issue('by-name', 'DNS:localhost,DNS:cache.test'));
const client = pair(authority.issue('client'));
const otherAuthority = makeAuthority(dir, 'other-ca');
const outsider = pair(otherAuthority.issue('outsider'));

const asIs = (bytes) => bytes;
const codecs = { requestSerialize: asIs, requestDeserialize: asIs, responseSerialize: asIs, responseDeserialize: asIs };
const WHO = { ...codecs, path: '/test/Who', requestStream: false, responseStream: false };
const HOLD = { ...WHO, path: '/test/Hold' };

function admit(_path, authorization) {
  if (authorization === 'Bearer right') return 'ada';
  throw new TiercacheError(authorization ? 'FORBIDDEN' : 'UNAUTHENTICATED', 'not you');
}

/** A server whose links and calls answer with who is calling. */
async function serve(options) {
  const server = createServer(options);
  const reached = [];
  const held = [];
  addLinkService(server, (link, caller) => {
    reached.push(caller);
    return { onMessage: () => link.close(`hello ${caller}`), onClose() {} };
  });
  const who = (call, answer) => {
    reached.push(call.metadata.getMap());
    answer(null, Buffer.from(`hello ${callerOf(call)}`));
  };
  server.addService({ WHO, HOLD }, { WHO: who, HOLD: (_, answer) => held.push(() => answer(null, Buffer.alloc(0))) });
  onTestFinished(() => server.forceShutdown());
  const port = await listen(server, '127.0.0.1:0');
  return { port, address: `127.0.0.1:${port}`, reached, held };
}

function caller(address, credentials) {
  const made = new RpcClient(address, credentials);
  onTestFinished(() => made.close());
  return (method = WHO, request = Buffer.alloc(0)) =>
    made.unary(method, request, {}, true).then(String, ({ code, message }) => `${code}: ${message}`);
}

function linkReason(address, credentials) {
  return new Promise((onClose) => {
    const { link, cut } = openConnection(address, { onMessage() {}, onClose }, credentials);
    onTestFinished(cut);
    link.send({ type: 'ack', id: 1 });
  });
}

async function expectBoth(address, credentials, outcome) {
  expect(await linkReason(address, credentials)).toMatch(outcome);
  expect(await caller(address, credentials)()).toMatch(outcome);
}

async function silentSocket(port) {
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  onTestFinished(() => socket.destroy());
  await once(socket.resume(), 'connect');
  return socket;
}

describe('TLS', () => {
  test.each([
    ['an IP address', byIp, '127.0.0.1', undefined],
    ['the name that was dialled', byName, 'localhost', undefined],
    ['a name that the client gives', byName, '127.0.0.1', 'cache.test'],
  ])('verifies %s', async (_, identity, host, serverName) => {
    const { port } = await serve({ tls: { ...identity, ca, mutual: true }, admit });
    await expectBoth(`${host}:${port}`, { token: 'right', tls: { ca, ...client, serverName } }, 'hello ada');
  });

  test('asks for no certificate unless it is mutual, and carries a large request', async () => {
    const { address } = await serve({ tls: { ...byIp, mutual: false } });
    await expectBoth(address, { tls: { ca } }, 'hello undefined');
    expect(await caller(address, { tls: { ca } })(WHO, Buffer.alloc(9 * 2 ** 20))).toBe('hello undefined');
  });

  test.each([
    ['a plain client', undefined, 'this port takes only TLS'],
    ['an unknown CA', { ca: otherAuthority.cert, ...client }, 'signed by an unknown CA'],
    ['a wrong name', { ca, ...client, serverName: 'cache.test' }, 'not for cache.test, but for IP Address:127.0.0.1'],
    ['no client certificate', { ca }, 'showed no certificate'],
    ["another CA's client certificate", { ca, ...outsider }, 'not signed by a CA that this node trusts'],
  ])('says what is wrong with %s', async (_, tls, problem) => {
    const { address, reached } = await serve({ tls: { ...byIp, ca, mutual: true }, admit });
    await expectBoth(address, { token: 'right', tls }, new RegExp(`^UNAUTHENTICATED: .*${problem}`));
    expect(reached).toEqual([]);
  });

  test('does not take the address that a name resolves to for that name', async () => {
    const { port } = await serve({ tls: { ...byIp, mutual: false } });
    await expectBoth(`localhost:${port}`, { tls: { ca } }, 'not for localhost');
  });

  test('says that a port is plain', async () => {
    await expectBoth((await serve()).address, { tls: { ca } }, 'the client uses TLS, and this port does not');
  });

  test('is refused below 1.2', async () => {
    const { port } = await serve({ tls: { ...byIp, mutual: false } });
    const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' };
    const [error] = await once(connectTls({ host: '127.0.0.1', port, ca, ...old }), 'error');
    expect(error.code).toBe('ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION');
  });

  test('refuses a key that does not fit, and mutual TLS without a CA', () => {
    expect(() => createServer({ tls: { ...byIp, key: client.key, mutual: false } })).toThrow(/cannot be used/);
    expect(() => createServer({ tls: { ...byIp, mutual: true } })).toThrow(/needs the CA/);
  });
});

describe('admit', () => {
  test('refuses with its own code, and no handler runs', async () => {
    const { address, reached } = await serve({ admit });
    await expectBoth(address, undefined, /^UNAUTHENTICATED: not you$/);
    await expectBoth(address, { token: 'wrong' }, /^FORBIDDEN: not you$/);
    expect(reached).toEqual([]);
  });

  test('answers before any message is sent', async () => {
    const session = connectHttp2(`http://${(await serve({ admit })).address}`);
    onTestFinished(() => session.destroy());
    const call = session.request({ ':method': 'POST', ':path': WHO.path, 'content-type': 'application/grpc' });
    expect((await once(call, 'response'))[0]).toMatchObject({ 'tiercache-code': 'UNAUTHENTICATED' });
  });

  test('that breaks lets nobody in', async () => {
    const { address, reached } = await serve({ admit: () => JSON.parse('{') });
    await expectBoth(address, { token: 'right' }, 'could not check the credentials');
    expect(reached).toEqual([]);
  });

  test('keeps the token from handlers and from errors', async () => {
    const { address, reached } = await serve({ admit });
    expect(await caller(address, { token: 'right' })()).toBe('hello ada');
    expect(JSON.stringify(reached)).not.toContain('right');
    expect(await linkReason(address, { token: 'sec\nret' })).toMatch(/^UNAUTHENTICATED: a token is [\w ,]+break$/);
  });
});

describe('limits', () => {
  test.each([undefined, { ...byIp, mutual: false }])(
    'only an admitted connection outlives the handshake: %#',
    async (tls) => {
      const { port, address, held } = await serve({ tls, limits: { handshakeMs: 500 } });
      const waiting = caller(address, { tls: tls && { ca } })(HOLD);
      await vi.waitFor(() => expect(held).toHaveLength(1), 10_000);
      await once(await silentSocket(port), 'close');
      held[0]();
      expect(await waiting).toBe('');
    },
  );

  test('silent connections make room for a real one', async () => {
    const { port, address } = await serve({ limits: { unadmitted: 1, handshakeMs: 600_000 } });
    const dropped = once(await silentSocket(port), 'close');
    expect(await caller(address)()).toBe('hello undefined');
    await dropped;
  });

  test('a connection gets its full window and streams only once it is admitted', async () => {
    const session = connectHttp2(`http://${(await serve()).address}`);
    onTestFinished(() => session.destroy());
    const [before] = await once(session, 'remoteSettings');
    expect(before).toMatchObject({ initialWindowSize: 65_535, maxConcurrentStreams: 100 });
    session.request({ ':method': 'POST', ':path': HOLD.path, 'content-type': 'application/grpc' });
    const [after] = await once(session, 'remoteSettings');
    expect(after).toMatchObject({ initialWindowSize: WINDOW_BYTES, maxConcurrentStreams: 8192 });
    await expect.poll(() => session.state.remoteWindowSize, { timeout: 10_000 }).toBe(WINDOW_BYTES);
  });

  test('a connection too many is OVERLOADED', async () => {
    const { address } = await serve({ limits: { connections: 1 } });
    expect(await caller(address)()).toBe('hello undefined');
    await expectBoth(address, undefined, 'OVERLOADED: the limit is 1 connections');
  });

  test.each([
    ['callsPerConnection', 'connection'],
    ['calls', 'node'],
  ])('a call beyond %s is OVERLOADED, until others have ended', async (limit, scope) => {
    const { address, held } = await serve({ limits: { [limit]: 150 } });
    const call = caller(address);
    const waiting = Array.from({ length: 150 }, () => call(HOLD));
    await vi.waitFor(() => expect(held).toHaveLength(150), 10_000);
    expect(await call()).toBe(`OVERLOADED: the limit is 150 calls in flight on one ${scope}`);
    for (const answer of held) answer();
    await Promise.all(waiting);
    expect(await call()).toBe('hello undefined');
  });

  test('a message too large is refused by its length alone', async () => {
    const { address } = await serve();
    const session = connectHttp2(`http://${address}`);
    onTestFinished(() => session.destroy());
    const call = session.request({ ':method': 'POST', ':path': WHO.path, 'content-type': 'application/grpc' });
    const prefix = Buffer.alloc(5);
    prefix.writeUInt32BE(MAX_MESSAGE_BYTES + 1, 1);
    call.write(prefix);
    expect((await once(call, 'response'))[0]['grpc-message']).toContain(String(MAX_MESSAGE_BYTES));
    const refused = await caller(address)(WHO, Buffer.alloc(MAX_MESSAGE_BYTES + 1));
    expect(refused).toBe('TOO_LARGE: the limit for one gRPC message is 64 MiB');
  });
});
