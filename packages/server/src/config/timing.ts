/** Resolves the cluster's timing settings, and checks that they are consistent. */
import { DEFAULT_SETTINGS, type Settings, shortestSteadyLeaseMs, TICK_MS } from '@tiercache/core';
import type { ClusterFile } from './schema.ts';
import type { ClusterFileSource } from './source.ts';

/**
 * A node can grant only what is left of its own lease, so each of the three tiers can lose up to one heartbeat interval
 * of it. What reaches a client must still last until the next renewal (R2).
 */
const HEARTBEATS_PER_LEASE = 5;
/** One late heartbeat must not end a link (R12). */
const HEARTBEATS_PER_SUSPICION = 2;

export function resolveSettings(file: ClusterFile, source: ClusterFileSource): Settings {
  const leaseMs = file.lease?.ms ?? DEFAULT_SETTINGS.leaseMs;
  const heartbeatMs = file.heartbeat?.ms ?? DEFAULT_SETTINGS.heartbeatMs;
  const suspectAfterMs = file.suspectAfter?.ms ?? DEFAULT_SETTINGS.suspectAfterMs;

  function requireBeats(key: 'lease' | 'suspectAfter', ms: number, beats: number, slackMs: number, harm: string) {
    const leastMs = beats * heartbeatMs + slackMs;
    if (ms >= leastMs) return;
    const longestBeatMs = Math.floor((ms - slackMs) / beats);
    const otherFix = longestBeatMs >= TICK_MS ? `, or lower heartbeat to ${longestBeatMs}ms` : '';
    const fix = file[key]?.unitHint ?? `raise ${key} to ${leastMs}ms or more${otherFix}`;
    const stated = (which: typeof key | 'heartbeat', value: number) =>
      `${which} (${value}ms${file[which] ? '' : ' by default'})`;
    source.report(
      [file[key] ? key : 'heartbeat'],
      `${stated(key, ms)} is too short for ${stated('heartbeat', heartbeatMs)}: ${harm}; ${fix}`,
    );
  }

  requireBeats('lease', leaseMs, HEARTBEATS_PER_LEASE, 0, 'leases would lapse between renewals');
  requireBeats('suspectAfter', suspectAfterMs, HEARTBEATS_PER_SUSPICION, TICK_MS, 'healthy links would be ended');
  return { leaseMs, heartbeatMs, suspectAfterMs, recovery: file.recovery ?? DEFAULT_SETTINGS.recovery };
}

/** Returns a warning if the settings are valid but a lease may lapse between renewals, which costs hits. */
export function timingWarningOf({ leaseMs, heartbeatMs }: Settings, hasStandby: boolean): string | undefined {
  const enoughMs = shortestSteadyLeaseMs(heartbeatMs, TICK_MS, hasStandby);
  if (leaseMs >= enoughMs) return undefined;
  const cause = `lease (${leaseMs}ms) is short for heartbeat (${heartbeatMs}ms)${hasStandby ? ' and a standby' : ''}`;
  return `${cause}, so reads may miss the caches just before a renewal; raise lease to ${enoughMs}ms or more`;
}
