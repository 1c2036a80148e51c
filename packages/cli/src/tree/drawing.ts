/** What `status` shows. */
import { formatDuration, formatSize } from '@tiercache/core';
import type { AdminStatus } from '@tiercache/transport/services';
import { inert } from '../output.ts';
import { formatCount, formatShare, plural, table } from '../table.ts';
import { healthOf } from './health.ts';
import type { Probe, Reached } from './tree.ts';

/** Each node stands under the parent that it is linked to, or without a link, under its configured one. */
export function drawTree(probes: readonly Probe[]): string[] {
  const ids = new Set(probes.map(({ node }) => node.id));
  const placeOf = (probe: Probe) => {
    const parent = linkedParentOf(probe) ?? probe.node.parent;
    return parent !== undefined && ids.has(parent) ? parent : undefined;
  };
  const rows = [['NODE', 'ADDRESS', 'HEALTH', 'LEASE', 'ENTRIES', 'SIZE', 'HIT RATE', 'NOTES']];
  function drawChildren(parent: string | undefined, indent: string): void {
    const children = probes.filter((probe) => placeOf(probe) === parent);
    for (const child of children) {
      const last = child === children.at(-1);
      const [branch, trunk] = parent === undefined ? ['', ''] : last ? ['└─ ', '   '] : ['├─ ', '│  '];
      rows.push([indent + branch + child.node.id, ...cellsOf(child)].map(inert));
      drawChildren(child.node.id, indent + trunk);
    }
  }
  drawChildren(undefined, '');
  return table(rows);
}

export function statusJson(probe: Probe) {
  const { id, role, parent: configuredParent, addresses } = probe.node;
  const health = healthOf(probe);
  const common = {
    id,
    role,
    health,
    parent: linkedParentOf(probe) ?? null,
    configuredParent: configuredParent ?? null,
  };
  if (!probe.up) return { ...common, address: addresses[0], serving: false, reason: probe.reason };
  const { cluster: _outline, ...status } = probe.status;
  return { ...common, address: probe.address, hitRate: hitRateOf(probe.status), ...status };
}

function linkedParentOf(probe: Probe): string | undefined {
  return probe.up ? probe.status.route[0]?.id : undefined;
}

function hitRateOf({ counters: { hits = 0, misses = 0 } }: AdminStatus): number | null {
  return hits + misses > 0 ? hits / (hits + misses) : null;
}

function cellsOf(probe: Probe): string[] {
  if (!probe.up) return [probe.node.addresses[0] ?? '-', 'down', '-', '-', '-', '-', probe.reason];
  const { status } = probe;
  const { copies, copyBytes } = status.tables;
  const hitRate = hitRateOf(status);
  return [
    probe.address,
    healthOf(probe),
    status.role === 'database' || !status.serving ? '-' : formatDuration(status.leaseMs),
    copies === undefined ? '-' : formatCount(copies),
    copyBytes === undefined ? '-' : formatSize(copyBytes),
    hitRate === null ? '-' : formatShare(hitRate, 1),
    notesOf(probe).join('; '),
  ];
}

function notesOf(probe: Reached): string[] {
  const { node, status } = probe;
  const notes: string[] = [];
  const parent = linkedParentOf(probe);
  // Either database is home to an L1.
  const isHome = parent === node.parent || (node.role === 'l1' && parent !== undefined);
  if (node.role !== 'database' && !status.crashed && !isHome) {
    notes.push(parent === undefined ? 'no link' : `failed over from ${node.parent}`);
  }
  if (status.tables.feedsLapsed) notes.push('a replication stream is not current, so its reads go to Postgres');
  const members = new Set(status.cluster.nodes.map(({ id }) => id));
  const visitors = status.children.filter(({ id, linked }) => linked && !members.has(id)).length;
  if (visitors > 0) notes.push(plural(visitors, 'library client'));
  return [...notes, ...status.faults];
}
