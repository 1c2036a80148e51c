import { MISSING, TiercacheError } from '@tiercache/core';
import { encodeValue } from '@tiercache/transport/values';
import { afterEach, expect, test, vi } from 'vitest';
import { QuantileHistogram } from './histogram.ts';
import { Player } from './player.ts';

afterEach(() => vi.useRealTimers());

async function* batches(...lists) {
  yield* lists;
}

const entry = (version, value = 'x', source = 'l2') => ({ entry: { ...encodeValue(value), version }, source });
const missing = (version) => ({ entry: { ...MISSING, version }, source: 'l1' });

/** Plays one key against a cache that gives these answers in turn. */
async function play(answers, player = new Player({ concurrency: 1, timeout: 1000 })) {
  const left = [...answers];
  const read = async () => (left[0] instanceof Error ? Promise.reject(left.shift()) : left.shift());
  await player.read([read], batches(answers.map(() => 'k')));
  return player.stats.report(1000, player.written);
}

test('counts each read once', async () => {
  const failure = new TiercacheError('UNAVAILABLE', 'no link');
  expect(
    await play([entry(1, 'x', 'database'), entry(1, 'x', 'client'), entry(2), missing(9), missing(3), failure]),
  ).toMatchObject({
    requests: 6,
    hits: { near: 1, l2: 1, l1: 2 },
    databaseReads: 1,
    missing: 2,
    failed: 1,
    wrong: 0,
    examples: [{ key: 'k', problem: 'failed', reason: 'no link' }],
  });
});

test.each([
  [[entry(2), entry(1)], /went back from version 2 to 1/],
  [[entry(2, 'a'.repeat(99)), entry(2, `${'a'.repeat(98)}b`)], /two different values/],
  [[entry(2), missing(1)], /went back/],
  [[entry(2, '1'), entry(2, 1)], /two different values/],
])('finds a wrong read (case %#)', async (answers, reason) => {
  expect(await play(answers)).toMatchObject({ wrong: 1, examples: [{ reason: expect.stringMatching(reason) }] });
});

test('after writing first, only the written value is right', async () => {
  const player = new Player({ concurrency: 1, timeout: 1000 });
  const setMany = vi.fn(async () => ({ version: 5 }));
  await player.write({ setMany }, ['k']);
  expect(setMany.mock.calls[0][0]).toEqual([['k', 'replay:k']]);
  const { examples } = await play([entry(4, 'replay:k'), missing(6), entry(5, 'other'), entry(5, 'replay:k')], player);
  expect(examples.map(({ reason }) => reason).join()).toMatch(/^it went back.*,it is missing.*,version 5 is not[^,]*$/);
});

test('overlapping reads, and different clients, may see versions in either order', async () => {
  for (const [concurrency, clients] of [
    [2, 1],
    [1, 2],
  ]) {
    const answers = [entry(2), entry(1)];
    const player = new Player({ concurrency, timeout: 1000 });
    await player.read(
      Array(clients).fill(async () => answers.shift()),
      batches(['k', 'k']),
    );
    expect(player.stats).toMatchObject({ requests: 2, problems: { wrong: 0 } });
  }
});

test('reads start in order, and never more at once than allowed', async () => {
  const started = [];
  let inFlight = 0;
  let most = 0;
  const read = async (key) => {
    started.push(key);
    most = Math.max(most, ++inFlight);
    await new Promise(setImmediate);
    inFlight--;
    return missing(1);
  };
  await new Player({ concurrency: 3, timeout: 1000 }).read([read], batches([...'ab'], [], [...'cdefg']));
  expect({ started: started.join(''), most }).toEqual({ started: 'abcdefg', most: 3 });
});

test('gives up on a cluster that has stopped answering', async () => {
  vi.useFakeTimers();
  const read = async () => {
    vi.advanceTimersByTime(1000);
    throw new TiercacheError('UNAVAILABLE', 'no link');
  };
  const player = new Player({ concurrency: 1, timeout: 1000 });
  expect(await player.read([read], batches(Array(100).fill('k')))).toBe(false);
  expect(player.stats.problems.failed).toBe(3);
});

test('percentiles are within a few percent', () => {
  const histogram = new QuantileHistogram();
  for (let ms = 1; ms <= 1000; ms++) histogram.add(ms);
  expect(histogram.quantile(0.5) / 500).toBeCloseTo(1, 1);
  expect(histogram.quantile(0.99) / 990).toBeCloseTo(1, 1);
  expect(histogram.quantile(1)).toBe(1000);
});
