import { performance } from 'node:perf_hooks';
import type { CacheHost, NodeEvent } from '@tiercache/core';
import { dial } from './dial.ts';

/** The production `CacheHost`: the monotonic clock, real randomness and gRPC links. */
export function systemHost(report: (event: NodeEvent) => void = () => {}): CacheHost {
  return {
    now: () => performance.now(),
    random: Math.random,
    nextTurn: (work) => void setImmediate(work),
    report,
    dial,
  };
}
