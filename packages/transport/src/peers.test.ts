import { MAX_VALUE_BYTES } from '@tiercache/core';
import { expect, onTestFinished, test, vi } from 'vitest';
import { addLinkService, createServer, listen } from './index.ts';
import { addPeerService, openPeerConnection } from './peers.ts';

const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 5 });
const EMPTY = {
  copies: [],
  stored: [],
  drops: [],
  dropped: [],
  requests: [],
  responses: [],
  transferRequests: [],
  transferChunks: [],
};
const batch = (serial, parts = {}) => ({ from: 'l1-0', view: 1, serial, urgent: false, ...EMPTY, ...parts });

/** Dials a new server that offers the link service and, if `accept` is given, the peer service. */
async function connect(accept) {
  const server = createServer();
  addLinkService(server, () => expect.unreachable('a peer was taken for a child'));
  if (accept) addPeerService(server, accept);
  onTestFinished(() => server.forceShutdown());
  const acknowledged = [];
  const reasons = [];
  const connection = openPeerConnection(`127.0.0.1:${await listen(server, '127.0.0.1:0')}`, {
    onMessage: ({ serial }) => acknowledged.push(serial),
    onClose: (reason) => reasons.push(reason),
  });
  onTestFinished(() => connection.cut());
  return { ...connection, heard: acknowledged, reasons };
}

test('batches arrive in order, even one that has the largest value twice, and a close carries its reason', async () => {
  const arrived = [];
  const { link, heard, freed } = await connect((back) => ({
    onMessage(message) {
      arrived.push(message);
      back.send({ serial: message.serial });
    },
    onClose: (reason) => arrived.push(reason),
  }));
  const entry = { version: 2 ** 50, kind: 'bytes', data: '\xff'.repeat(MAX_VALUE_BYTES) };
  const copy = { segment: 3, key: 'carts/é', revision: 2 ** 50, entry, receipts: [], receiptHorizon: 0 };
  const sent = [batch(1), batch(2, { copies: [copy], responses: [{ id: 1, version: 2 ** 50, entry }] }), batch(3)];
  for (const message of sent) link.send(message);
  await until(() => expect(heard).toEqual([1, 2, 3]));
  link.close('done');
  await freed;
  expect(arrived).toEqual([...sent, 'done']);
});

test('a node with no scattered caches ends the link', async () => {
  const { link, heard, reasons, freed } = await connect(undefined);
  link.send(batch(1));
  await freed;
  expect({ heard, reasons }).toEqual({ heard: [], reasons: [expect.any(String)] });
});
