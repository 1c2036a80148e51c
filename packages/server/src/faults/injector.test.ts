import { expect, test, vi } from 'vitest';
import { TREE_PROTOCOL } from '../link-protocols.ts';
import { FaultInjector } from './injector.ts';

const read = (id, critical = false) => ({ type: 'read', id, key: 'default/k', critical });
const ack = (id) => ({ type: 'ack', id });

function setUp() {
  let now = 0;
  const host = { now: () => now, onCrash: vi.fn(), onOverflow: vi.fn() };
  const faults = new FaultInjector(host);
  const pass = (ms) => {
    now += ms;
    faults.tick();
  };
  function connect() {
    const peer = { heard: [], wire: { send: vi.fn(), close: vi.fn(), backlog: 0 } };
    const handler = faults.wrapAccept((link) => {
      peer.coreLink = link;
      return { onMessage: ({ id }) => peer.heard.push(id), onClose: () => peer.heard.push('closed') };
    }, TREE_PROTOCOL)(peer.wire);
    return Object.assign(peer, handler);
  }
  return { host, faults, pass, connect };
}

test('a crash leaves old and new links open and silent, until recovery ends them', () => {
  const { faults, connect } = setUp();
  const old = connect();
  faults.crash(0);
  const fresh = connect();
  old.onMessage(read(1));
  old.coreLink.send(ack(1));
  old.coreLink.close();
  expect([old.heard, old.wire.send.mock.calls, old.wire.close.mock.calls]).toEqual([[], [], []]);
  expect(fresh.coreLink).toBeUndefined();

  faults.endCrash('restarted');
  for (const { wire } of [old, fresh]) expect(wire.close).toHaveBeenCalledExactlyOnceWith('restarted');
});

test('an armed crash takes the place of the named message', () => {
  const { faults, host, connect } = setUp();
  const peer = connect();
  faults.crashOn('crit-read', 500);
  for (const message of [read(1), read(2, true), read(3)]) peer.onMessage(message);
  expect(peer.heard).toEqual([1]);
  expect(host.onCrash).toHaveBeenCalledExactlyOnceWith(500, 'at a crit-read');
});

test('a named delay holds one message and what follows on its link alone', () => {
  const { faults, pass, connect } = setUp();
  const [held, other] = [connect(), connect()];
  faults.delay(100, 'read');
  for (const message of [ack(1), read(2), ack(3)]) held.onMessage(message);
  held.onClose('gone');
  other.onMessage(read(4));
  pass(99);
  expect([held.heard, other.heard]).toEqual([[1], [4]]);
  pass(1);
  expect(held.heard).toEqual([1, 2, 3, 'closed']);
});

test('a delay of every message keeps their order as it shortens and ends', () => {
  const { faults, pass, connect } = setUp();
  const peer = connect();
  faults.delay(100);
  peer.onMessage(ack(1));
  faults.delay(10);
  peer.onMessage(ack(2));
  pass(50);
  expect(peer.heard).toEqual([]);
  faults.delay(0);
  peer.onMessage(ack(3));
  expect(peer.heard).toEqual([1, 2, 3]);
});

test('past the bound, held messages go through early and in order', () => {
  const { faults, host, connect } = setUp();
  const peer = connect();
  const mutations = [{ key: 'default/k', kind: 'bytes', data: 'x'.repeat(8 * 2 ** 20) }];
  faults.delay(60_000);
  for (let id = 1; id <= 9; id++) peer.onMessage({ type: 'write', id, operation: { type: 'edit', edits: mutations } });
  expect(peer.heard).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
  expect(host.onOverflow).toHaveBeenCalledOnce();
});
