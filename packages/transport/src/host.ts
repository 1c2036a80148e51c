import { performance } from 'node:perf_hooks';
import type { CacheHost, NodeEvent } from '@tiercache/core';
import { dial } from './dial.ts';

/** The real world, as the core sees it. */
export function systemHost(report: (event: NodeEvent) => void = () => {}): CacheHost {
  return { now: () => performance.now(), random: Math.random, report, dial };
}
