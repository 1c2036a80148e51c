import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { DOWN_FRAMES, FRAME_MESSAGES, UP_FRAMES, unbatched } from './codec/frame.ts';
import { Writer } from './codec/writer.ts';
import { StreamLink } from './stream-link.ts';

/** A child's end that acknowledges each revoke. `answers` gets the size of each frame that it sends. */
function acknowledger() {
  const answers = [];
  const write = (frame, _encoding, done) => {
    answers.push(UP_FRAMES.decode(frame).messages.length);
    done();
  };
  const stream = new Duplex({ objectMode: true, read() {}, write });
  const link = new StreamLink(stream, unbatched(UP_FRAMES, DOWN_FRAMES), () => {});
  link.start(() => ({
    onMessage: ({ id }) => link.send({ type: 'ack', id }),
    onClose() {},
  }));
  return { stream, link, answers };
}

function revokes(count) {
  const writer = new Writer();
  for (let id = 1; id <= count; id++) DOWN_FRAMES.append(writer, { type: 'revoke', id, keys: [] });
  return writer.take();
}

test('a large frame is answered in halves, and a small one whole', async () => {
  const { stream, answers } = acknowledger();
  for (const count of [64, 20]) {
    stream.push(revokes(count));
    for (let turn = 0; turn < 3; turn++) await nextTurn();
  }
  expect(answers).toEqual([32, 32, 20]);
});

test('a frame with others behind it is not split', async () => {
  const { stream, answers } = acknowledger();
  for (const count of [50, 50, 10]) stream.push(revokes(count));
  for (let turn = 0; turn < 5; turn++) await nextTurn();
  expect(answers).toEqual([110]);
});

test('a frame ends at its limit of messages, however few bytes they take', async () => {
  const { link, answers } = acknowledger();
  for (let id = 1; id <= FRAME_MESSAGES + 5; id++) link.send({ type: 'ack', id });
  await expect.poll(() => answers).toEqual([FRAME_MESSAGES, 5]);
});
