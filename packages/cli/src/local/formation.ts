/** Waits until a starting cluster has formed: every L1 is in the view, and every L2 on a ring uses them all. */
import { setTimeout as delay } from 'node:timers/promises';
import { isSettled, type Probe, presentMembers, Tree } from '@tiercache/console/tree';
import { formatDuration, TiercacheError } from '@tiercache/core';
import { type ClusterConfig, isOnRing, requireTokens, scatteredCaches } from '@tiercache/server/config';
import { credentialsOf } from '@tiercache/server/security';

const POLL_MS = 50;

/**
 * `checkAlive` should throw once waiting is pointless. If the cluster has tokens but none with the admin role, the
 * nodes' status cannot be read, so this returns without waiting.
 */
export async function awaitFormation(
  config: ClusterConfig,
  limitMs: number,
  checkAlive: () => Promise<void>,
): Promise<void> {
  const deadline = performance.now() + limitMs;
  const [admin] = [...config.tokens].find(([, { roles }]) => roles.includes('admin')) ?? [];
  const [database] = config.nodes.values();
  if (!database || (admin === undefined && config.tokens.size > 0)) return;
  const token = admin === undefined ? undefined : requireTokens(config.tokens).get(admin);
  await Tree.of(config, { credentials: { token, tls: credentialsOf(config, database).tls } }).use(async (tree) => {
    for (;;) {
      await checkAlive();
      const missing = describeMissing(config, await tree.probeAll());
      if (missing === undefined) return;
      if (performance.now() > deadline)
        throw new TiercacheError('UNAVAILABLE', `after ${formatDuration(limitMs)}, ${missing}`);
      await delay(POLL_MS);
    }
  });
}

function describeMissing(config: ClusterConfig, probes: readonly Probe[]): string | undefined {
  const l1s = [...config.nodes.values()].filter(({ role }) => role === 'l1').map(({ id }) => id);
  const present = presentMembers(probes).map(({ node }) => node.id);
  const absent = l1s.find((id) => !present.includes(id));
  if (absent) return `${absent} is not in the view`;
  if (scatteredCaches(config).size > 0 && l1s.length > 1 && !isSettled(probes)) return 'the L1s have not settled';
  for (const probe of probes) {
    const node = config.nodes.get(probe.node.id);
    if (!node || !isOnRing(config, node)) continue;
    const unused = l1s.find((id) => !(probe.up && probe.status.serving && probe.status.lanes.includes(id)));
    if (unused) return `${node.id} does not yet use ${unused} in its ring`;
  }
  return undefined;
}
