/** A node's state as Prometheus families: base units, counters that end in `_total`, and no key in any label. */
import type { Counters, NodeStatus } from '@tiercache/core';
import type { HostedNode } from '../hosted-node.ts';
import { BUCKETS_MS, type Histogram } from './histogram.ts';

type Labels = Record<string, string>;

interface Sample {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
}

export interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly values: readonly Sample[];
}

const PREFIX = 'tiercache_';

const COUNTER_HELP: Readonly<Record<string, string>> = {
  hits: 'Reads answered from a copy.',
  misses: 'Reads that had to go upward.',
  fetches: 'Reads sent to the parent.',
  reads: 'Reads that the database answered.',
  writes: 'Writes applied, critical ones included.',
  evictions: 'Copies dropped to make room.',
  leaseLapses: 'Times that the lease ran out before the next grant, counted when that grant comes.',
  failovers: 'Links to a parent after the first.',
  holdersOutwaited: "Revokes that ended with the holder's lease instead of its acknowledgement.",
  childrenCutOff: 'Links ended because the child was silent, read nothing, or broke the protocol.',
  overloads: 'Requests refused because a table was full.',
  storeFailures: 'Calls to a store that failed.',
  possibleLosses: 'Views that may have cost scattered caches some writes.',
} satisfies Partial<Record<keyof Counters, string>>;

/** The tables whose size is not a number of entries. */
const TABLE_GAUGES: Readonly<Record<string, [name: string, help: string, perUnit?: number]>> = {
  copyBytes: ['copy_bytes', "The size of the node's copies, as it counts against maxBytes."],
  scatteredBytes: ['scattered_bytes', "The size of the node's part of the scattered caches."],
  feedLagMs: ['replication_lag_seconds', 'How long ago the slowest Postgres feed was last shown to be current.', 1000],
  feedsLapsed: ['feeds_lapsed', 'Postgres feeds that are not current, so that their caches keep no copies.'],
};

export function familiesOf(node: HostedNode): Family[] {
  const { meters } = node.edge;
  const status = node.life?.core.status();
  const backlogs = [...meters.childLinks].map(({ backlog }) => backlog);
  const total = backlogs.reduce((sum, bytes) => sum + bytes, 0);
  return [
    gauge('serving', 'Whether the node has a lease, or for the database, whether it grants them.', node.serving),
    gauge('standing_by', 'Whether it is a database node that waits for its turn.', node.standingBy),
    gauge('backlog_bytes', 'What is queued for all children together.', total),
    gauge('largest_backlog_bytes', 'What is queued for the child that is furthest behind.', Math.max(0, ...backlogs)),
    ...(node.config.role === 'database' ? [] : cacheGauges(node, status)),
    ...(status ? [...viewGauges(status), ...tableFamilies(status), ...counterFamilies(status)] : []),
    histogram(
      'request_duration_seconds',
      'From the arrival of a request to its answer. Estimated from samples on a busy node.',
      Object.entries(meters.requests).map(([operation, sampler]) => [{ operation }, sampler.histogram]),
    ),
    histogram('revoke_wait_seconds', 'From a revoke until no holder below can serve its keys.', [
      [{}, meters.revokeWait],
    ]),
    histogram('event_loop_delay_seconds', "How late the node's timer ran, and so its heartbeats.", [
      [{}, meters.eventLoopDelay],
    ]),
  ];
}

function cacheGauges({ config }: HostedNode, status: NodeStatus | undefined): Family[] {
  return [
    gauge('lease_remaining_seconds', "What is left of the node's lease.", (status?.leaseMs ?? 0) / 1000),
    gauge('max_bytes', "The bound on the size of the node's copies.", config.maxBytes),
  ];
}

function viewGauges({ view, settled }: NodeStatus): Family[] {
  if (!view) return [];
  const members = gauge('view_members', 'L1s in the latest view that the node knows.', view.members.length);
  if (settled === undefined) return [members];
  return [
    members,
    gauge('settled', 'Whether every member is linked, and every scattered key has two copies.', settled),
  ];
}

function tableFamilies({ tables }: NodeStatus): Family[] {
  const gauges: Family[] = [];
  const values: Sample[] = [];
  for (const [table, value] of Object.entries(tables)) {
    const own = TABLE_GAUGES[table];
    if (own) gauges.push(gauge(own[0], own[1], value / (own[2] ?? 1)));
    else if (table.endsWith('Bytes')) gauges.push(gauge(snakeCase(table), `The node's ${table}.`, value));
    else values.push({ labels: { table: snakeCase(table) }, value });
  }
  const help = "The entries in each of the node's tables.";
  return [...gauges, { name: `${PREFIX}table_entries`, help, type: 'gauge', values }];
}

function counterFamilies({ counters }: NodeStatus): Family[] {
  return Object.entries(counters).map(([counter, value]) => ({
    name: `${PREFIX}${snakeCase(counter)}_total`,
    help: COUNTER_HELP[counter] ?? `The counter ${counter} of the node's status.`,
    type: 'counter',
    values: [{ labels: {}, value }],
  }));
}

function gauge(name: string, help: string, value: number | boolean): Family {
  return { name: PREFIX + name, help, type: 'gauge', values: [{ labels: {}, value: Number(value) }] };
}

function histogram(suffix: string, help: string, series: readonly [Labels, Histogram][]): Family {
  const name = PREFIX + suffix;
  const values = series.flatMap(([labels, { buckets, count, sumMs }]) => {
    const bucket = (le: string, value = 0) => ({ metricName: `${name}_bucket`, labels: { ...labels, le }, value });
    return [
      ...BUCKETS_MS.map((ms, index) => bucket(`${ms / 1000}`, buckets[index])),
      bucket('+Inf', count),
      { metricName: `${name}_sum`, labels, value: sumMs / 1000 },
      { metricName: `${name}_count`, labels, value: count },
    ];
  });
  return { name, help, type: 'histogram', values };
}

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
