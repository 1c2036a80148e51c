import { expect, test } from 'vitest';
import { LINK_SERVICE } from '../grpc.ts';
import { appendCloseCode, appendCloseReason, DOWN_FRAMES } from './frame.ts';
import { Writer } from './writer.ts';

const codec = { append: DOWN_FRAMES.append, decode: (bytes) => LINK_SERVICE.dialerCodec().decode(bytes) };

function received(fields) {
  const writer = new Writer();
  codec.append(writer, { type: 'synced', id: 1 });
  codec.append(writer, { type: 'failure', id: 2, ...fields });
  return codec.decode(writer.take()).messages;
}

const NOT_OFFERED = 'the cache "carts" is scattered, and so does not offer groups';

test.each([
  ['STORE_FAILED', 'the loader failed: no route', { reason: 'loader-failed', detail: 'no route' }],
  ['STORE_FAILED', 'the loader failed: ', { reason: 'loader-failed', detail: '' }],
  ['STORE_FAILED', `the loader failed: ${NOT_OFFERED}`, { reason: 'loader-failed', detail: NOT_OFFERED }],
  ['INVALID', NOT_OFFERED, { reason: 'not-offered' }],
  ['STORE_FAILED', 'the module threw: the loader failed: no route', {}],
  ['INVALID', 'the loader failed: no route', {}],
  ['CONFLICT', `the condition on key "${NOT_OFFERED}" did not hold`, {}],
])('%s with only the text %j gains %j', (code, message, typed) => {
  expect(received({ code, message })).toEqual([
    { type: 'synced', id: 1 },
    { type: 'failure', id: 2, code, message, ...typed },
  ]);
});

test("a failure's own reason wins over its text", () => {
  const fields = { code: 'STORE_FAILED', message: 'the loader failed: no route', reason: 'from-the-future' };
  expect(received(fields)[1]).toEqual({ type: 'failure', id: 2, ...fields });
});

test.each([
  ['UNAUTHENTICATED: no token', undefined, 'UNAUTHENTICATED'],
  ['FORBIDDEN: the token "app" lacks the role node', undefined, 'FORBIDDEN'],
  ['db-2 is standing by', undefined, 'STANDING_BY'],
  ['db-2 has stopped', undefined, undefined],
  ['', undefined, undefined],
  ['db-2 is standing by', 'FORBIDDEN', 'FORBIDDEN'],
])('the close reason %j, sent with the code %s, has the code %s', (closeReason, sentCode, closeCode) => {
  const writer = new Writer();
  appendCloseReason(writer, closeReason);
  if (sentCode) appendCloseCode(writer, sentCode);
  expect(codec.decode(writer.take())).toEqual({ messages: [], closeReason, closeCode });
});
