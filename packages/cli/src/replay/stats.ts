import { escapeControlCharacters, formatDuration, quote } from '@tiercache/core';
import { formatCount, formatShare, table } from '../table.ts';
import { QuantileHistogram } from './histogram.ts';

const MAX_EXAMPLES = 10;

type Problem = 'failed' | 'wrong';

/** The counts and latencies of a replay's reads. */
export class ReplayStats {
  requests = 0;
  missing = 0;
  readonly answered = { client: 0, l2: 0, l1: 0, database: 0 };
  readonly problems = { failed: 0, wrong: 0 };
  readonly latency = new QuantileHistogram();
  readonly #examples: { key: string; problem: Problem; reason: string }[] = [];

  addProblem(problem: Problem, key: string, reason: string): void {
    if (++this.problems[problem] <= MAX_EXAMPLES) this.#examples.push({ key, problem, reason });
  }

  report(elapsedMs: number, written: number) {
    const { client: near, l2, l1, database } = this.answered;
    const at = (share: number) => Number(this.latency.quantile(share).toPrecision(3));
    return {
      requests: this.requests,
      hits: { near, l2, l1 },
      databaseReads: database,
      missing: this.missing,
      ...this.problems,
      written,
      elapsedMs: Math.round(elapsedMs),
      requestsPerSecond: Math.round((1000 * this.requests) / elapsedMs),
      latencyMs: { p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1) },
      examples: this.#examples,
    };
  }
}

export function formatReport(report: ReturnType<ReplayStats['report']>): string[] {
  const { requests, hits, latencyMs } = report;
  const width = formatCount(Math.max(requests, report.written)).length;
  const row = (name: string, count: number, remark = formatShare(count, requests).padStart(6)) => {
    return [name, formatCount(count).padStart(width), remark];
  };
  const rate = `in ${formatDuration(report.elapsedMs)}, ${formatCount(report.requestsPerSecond)} a second`;
  const percentiles = Object.entries(latencyMs).map(([name, ms]) => `${name.replace('999', '99.9')} ${ms} ms`);
  return [
    ...table([
      ...(report.written > 0 ? [row('keys written', report.written, '')] : []),
      row('requests', requests, rate),
      row('near-cache hits', hits.near),
      row('L2 hits', hits.l2),
      row('L1 hits', hits.l1),
      row('database reads', report.databaseReads),
      row('missing', report.missing),
      row('failed', report.failed),
      row('wrong', report.wrong),
      ['latency', percentiles.join(', ')],
    ]),
    ...report.examples.map(
      ({ key, problem, reason }) => `${problem} read of ${quote(key)}: ${escapeControlCharacters(reason)}`,
    ),
  ];
}
