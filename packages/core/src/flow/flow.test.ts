import { describe, expect, test } from 'vitest';
import { CacheNode } from '../cache/cache-node.ts';
import { Context } from '../context.ts';
import { bytesOf, MAX_WRITE_BYTES } from '../limits.ts';
import { NO_BASE_VERSION } from '../parent/pending-request.ts';
import { DEFAULT_BOUNDS, DEFAULT_SETTINGS } from '../settings.ts';
import { chunksOfEdits, EMPTY_WRITE_CHUNK, ValueAssembler, WriteAssembler } from './chunks.ts';
import { Downloads } from './downloads.ts';

const bounds = { ...DEFAULT_BOUNDS, chunkBytes: 1024 };
const LARGE = 'x'.repeat(20 * bounds.chunkBytes);

const set = (key, data = 'v', more = {}) => ({ type: 'edit', edits: [{ key, kind: 'text', data, ...more }] });

/** A client whose parent is played by the test. */
function linkedClient(writeWindow = bounds.writeWindow) {
  const clock = { now: 0 };
  const sent = [];
  const outcomes = new Map();
  let handler;
  let seq = 0;
  const dial = (_address, itsHandler) => {
    handler = itsHandler;
    sent.length = 0;
    return { send: (message) => sent.push(message), close() {}, backlog: 0 };
  };
  const host = { now: () => clock.now, random: () => 0, nextTurn() {}, report() {}, dial };
  const options = { id: 'c', role: 'client', parents: ['p'], capacity: undefined, bounds: { ...bounds, writeWindow } };
  const node = new CacheNode(options, host);
  const receive = (message) => handler.onMessage(message);
  const all = (type) => sent.filter((message) => message.type === type);
  const advance = (ms) => {
    clock.now += ms;
    node.tick();
  };
  const attach = () => {
    advance(100);
    receive({ type: 'welcome', protocol: 2, ...DEFAULT_SETTINGS });
    const route = [{ id: 'p', role: 'database' }];
    receive({ type: 'grant', sentAt: clock.now, durationMs: 2000, version: 1, route, time: 1 });
    receive({ type: 'synced', id: 0 });
  };
  attach();
  return {
    node,
    all,
    sent,
    outcomes,
    receive,
    advance,
    seqs: () => all('write').map((write) => write.seq),
    write(operation, client = 'c', deadline = 10_000) {
      const header = { client, seq: ++seq, lowWatermark: 1, baseVersion: NO_BASE_VERSION, retry: false };
      node.write({ ...header, critical: true, noWait: false, operation }, deadline, (outcome) =>
        outcomes.set(header.seq, outcome),
      );
    },
    failOver() {
      handler.onClose('connection lost');
      attach();
    },
    acknowledgeChunks() {
      for (let count = 0; count < all('upload').length; count++) receive({ type: 'uploaded' });
    },
  };
}

describe('the write window', () => {
  test('lets one waiting write go for each answer, and a failover resends only the window', () => {
    const client = linkedClient(2);
    for (let i = 0; i < 5; i++) client.write(set(`c/${i}`));
    client.receive({ type: 'written', id: client.all('write')[0].id, version: 2, keep: false });
    expect(client.seqs()).toEqual([1, 2, 3]);
    client.failOver();
    expect(client.seqs()).toEqual([2, 3]);
  });

  test('fails a waiting write definitely at its deadline', () => {
    const client = linkedClient(1);
    client.write(set('c/a'));
    client.write(set('c/b'), 'c', 150);
    client.advance(50);
    expect(client.outcomes.get(2)).toMatchObject({ code: 'UNAVAILABLE' });
    expect(client.seqs()).toEqual([1]);
  });

  test('holds back neither a commit nor a renewal', () => {
    const client = linkedClient(1);
    client.write(set('c/a'));
    client.write(set('c/b'));
    client.write({ ...set('c/a'), type: 'transaction', checks: [], wasPrepared: true });
    client.node.sendControl({ type: 'hold', client: 'c', seq: 1, end: false }, 10_000, () => {});
    expect(client.seqs()).toEqual([1, 3]);
    expect(client.all('hold')).toHaveLength(1);
  });
});

describe('a large write', () => {
  test.each([
    ['a write of another key', set('c/8'), 'c', [2, 1]],
    ["another client's write of its key", set('c/7'), 'other', [2, 1]],
    ['a write of its key', set('c/7'), 'c', [1, 2]],
    ['a write of another form of its key', set('c/007'), 'c', [1, 2]],
    ['a dependent', set('c/8', 'v', { tags: { dependsOn: ['c'] } }), 'c', [1, 2]],
    ['a clear', { type: 'clear', cache: 'c' }, 'c', [1, 2]],
    ['a transaction', { ...set('c/8'), type: 'transaction', checks: [] }, 'c', [1, 2]],
  ])('and then %s arrive in a safe order', (_, operation, writer, order) => {
    const client = linkedClient();
    client.write(set('c/7', LARGE));
    client.write(operation, writer);
    client.acknowledgeChunks();
    expect(client.seqs()).toEqual(order);
  });

  test('that prepares a transaction is not overtaken by the end of its reservation', () => {
    const client = linkedClient();
    client.write({ ...set('c/a', LARGE), type: 'transaction', checks: [], prepareMs: 100 });
    client.node.sendControl({ type: 'hold', client: 'c', seq: 1, end: true }, 10_000, () => {});
    client.acknowledgeChunks();
    expect(client.sent.slice(-2).map(({ type }) => type)).toEqual(['write', 'hold']);
  });

  test('fails definitely if its deadline comes before its last chunk', () => {
    const client = linkedClient();
    client.write(set('c/a', LARGE), 'c', 150);
    client.advance(50);
    client.acknowledgeChunks();
    expect(client.outcomes.get(1)).toMatchObject({ code: 'UNAVAILABLE' });
    expect(client.all('upload').at(-1)).toMatchObject({ cancel: true });
    expect(client.seqs()).toEqual([]);
  });
});

test.each([
  [{ type: 'revoke', id: 1, keys: ['c/other'] }, true],
  [{ type: 'revoke', id: 1, keys: ['c/a'] }, false],
  [{ type: 'invalidate', keys: ['c/a'] }, false],
  [{ type: 'discard', id: 1, caches: ['c'] }, false],
  [{ type: 'reset', id: 1 }, false],
])('a large reply that is overtaken by %j may be kept: %s', (message, keep) => {
  const sent = [];
  const context = new Context({ id: 'p', role: 'l2' }, { now: () => 0 }, { bounds });
  const downloads = new Downloads(context, (each) => sent.push(each));
  downloads.answer('c/a', { type: 'value', id: 1, entry: { kind: 'text', data: LARGE, version: 1 }, keep: true });
  expect(downloads.admitsUpdate('c/a', 1)).toBe(false);
  downloads.onOvertaken(message);
  while (downloads.onAcknowledged());
  expect(sent.at(-1)).toMatchObject({ type: 'value', keep, chunkedBytes: LARGE.length });
  expect(sent.at(-2).type).toBe(keep ? 'download' : 'invalidate');
});

describe('assembly', () => {
  const edits = ['', 'abc', 'abcdefgh', 'a', 'abcdefghijklmnopq'].map((data, i) => set(`c/${i}`, data).edits[0]);
  const write = { type: 'write', operation: { type: 'edit', edits: [] }, chunkedBytes: bytesOf(edits) };

  test.each([1, 4, 8, 100])('restores edits from chunks of %i bytes', (chunkBytes) => {
    const assembler = new WriteAssembler();
    for (const chunk of chunksOfEdits(edits, chunkBytes)) expect(assembler.add(chunk)).toBeUndefined();
    expect(assembler.complete(write).operation.edits).toEqual(edits);
  });

  test('refuses chunks that are missing, misplaced or too large', () => {
    const assembler = new WriteAssembler();
    expect(assembler.complete(write)).toMatch('does not match');
    expect(assembler.add({ ...EMPTY_WRITE_CHUNK, data: 'x' })).toMatch('continues no value');
    expect(assembler.add({ ...EMPTY_WRITE_CHUNK, edits })).toBeUndefined();
    expect(assembler.add({ ...EMPTY_WRITE_CHUNK, data: 'x'.repeat(MAX_WRITE_BYTES) })).toMatch('exceed');
    expect(new ValueAssembler().complete({ entry: {}, chunkedBytes: 1 })).toMatch('does not match');
  });
});
