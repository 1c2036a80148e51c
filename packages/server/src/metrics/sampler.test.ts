import { expect, test } from 'vitest';
import { Sampler } from './sampler.ts';

/** Spread evenly over [0, 1), and the same in every run. */
function evenly() {
  let value = 0;
  return () => (value = (value + Math.SQRT2) % 1);
}

function samplesOf(sampler, requests) {
  const stops = Array.from({ length: requests }, () => sampler.next()).filter(Boolean);
  for (const stop of stops) stop();
  return stops.length;
}

test('a busy period has few samples, which stand for all of its requests', () => {
  const sampler = new Sampler(evenly());
  expect(samplesOf(sampler, 100_000)).toBeLessThan(1000);
  expect(sampler.histogram.count).toBeGreaterThan(96_000);
  expect(sampler.histogram.count).toBeLessThanOrEqual(100_000);
});

test('every request of a quiet period is timed, after a busy one too', () => {
  const sampler = new Sampler(evenly());
  samplesOf(sampler, 100_000);
  sampler.startPeriod();
  expect(samplesOf(sampler, 32)).toBe(32);
});
