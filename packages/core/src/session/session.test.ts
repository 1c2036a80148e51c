import { expect, test, vi } from 'vitest';
import { failure } from '../errors.ts';
import { DEFAULT_BOUNDS, DEFAULT_SETTINGS } from '../settings.ts';
import { Calls } from './calls.ts';
import { Session } from './session.ts';

const EDITS = [{ key: 'c/k', kind: 'text', data: 'v' }];

/** A node that only records what it is asked to send. */
function fakeNode() {
  const clock = { ms: 0, now: () => clock.ms };
  const sent = [];
  const send = (message, _deadline, answer) => {
    sent.push({ message, answer });
    return { abandon() {} };
  };
  const node = {
    context: { bounds: { ...DEFAULT_BOUNDS, sliceKeys: 2 }, adoptTimings: vi.fn() },
    router: { upstream: { settings: DEFAULT_SETTINGS } },
    attached: true,
    heartbeatMs: 200,
    isCutOff: vi.fn(() => false),
    outage: () => failure('UNAVAILABLE', 'no answer'),
    write: send,
    sendControl: send,
  };
  return { clock, sent, node, session: new Session(node, 'client', clock) };
}

test('a tick does not visit calls that have time left, and only a slice of them in an outage', () => {
  const { node, clock } = fakeNode();
  const calls = new Calls(node, clock);
  const ended = [];
  const shouldFailFast = vi.fn(() => false);
  for (let i = 0; i < 1000; i++) calls.begin({}, () => ended.push('patient')).shouldFailFast = shouldFailFast;
  calls.begin({ timeoutMs: 10 }, () => ended.push('short'));
  calls.begin({ failFast: true }, () => ended.push('fail-fast'));
  calls.tick(10);
  expect(ended).toEqual(['short']);
  expect(node.isCutOff).toHaveBeenCalledOnce();

  node.isCutOff.mockReturnValue(true);
  calls.tick(20);
  expect(shouldFailFast.mock.calls.length).toBeLessThanOrEqual(20);
  for (let i = 0; i < 50; i++) calls.tick(20);
  expect(ended).toEqual(['short', 'fail-fast']);
});

test('a write that has waited carries the low watermark of the moment when it is sent', () => {
  const { session, sent } = fakeNode();
  for (let i = 0; i < 4; i++) session.write(EDITS, {}, () => {});
  const watermarks = [1, 0, 2, 3].map((index) => {
    sent[index].answer({ type: 'written', version: 1 });
    return sent[3].message.lowWatermark;
  });
  expect(watermarks).toEqual([1, 3, 4, 4]);
});

test('a forgotten load lease is not renewed for ever', () => {
  const { session, sent, clock } = fakeNode();
  session.requestLoadLease('c/k', { holdMs: 1000 }, () => {});
  sent[0].answer({ type: 'claimed', granted: true, version: 1 });
  for (; clock.ms < 10_000; clock.ms += 100) session.tick();
  expect(sent.slice(1).map(({ message }) => message.end)).toEqual([false, false, true]);
});

test("a session has its node judge pauses by the parent's timings", () => {
  const { session, node } = fakeNode();
  session.tick();
  expect(node.context.adoptTimings).toHaveBeenCalledWith(DEFAULT_SETTINGS);
});

/** Two writes that were sent with the base version 10. `send` gives the base version of a write that is sent as new. */
function twoSentWrites() {
  const { session, sent } = fakeNode();
  for (let i = 0; i < 2; i++) session.write(EDITS, {}, () => {});
  const send = (index, latest) => sent[index].message.chooseBaseVersion(latest);
  expect([send(0, 10), send(1, 10)]).toEqual([10, 10]);
  return { send, finishSecond: sent[1].answer };
}

test.each([
  [{ type: 'written', version: 15 }, 14],
  [failure('OUTCOME_UNKNOWN', 'no answer'), 10],
  [failure('CONFLICT', 'another version'), 50],
])('a refused write stays below a later write that may have been applied: %j', (outcome, baseVersion) => {
  const { send, finishSecond } = twoSentWrites();
  finishSecond(outcome);
  expect(send(0, 50)).toBe(baseVersion);
});

test('refused writes take new base versions in order, but none above a later write that went ahead of it', () => {
  const { send } = twoSentWrites();
  expect([send(0, 20), send(1, 30)]).toEqual([20, 30]);
  expect(send(0, 50)).toBe(30);
  expect(send(0, 60)).toBe(30);
});
