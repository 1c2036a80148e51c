import type { Context } from '../context.ts';
import { HashRing } from './hash-ring.ts';
import type { Lane } from './lane.ts';

/** Which lane each key takes. It never changes; a new one replaces it. */
export class Routing {
  private readonly ring: HashRing<Lane> | undefined;

  constructor(
    readonly lanes: readonly Lane[],
    points: number,
  ) {
    this.ring = lanes.length > 1 ? new HashRing(lanes, points) : undefined;
  }

  laneOf(key: string): Lane | undefined {
    return this.ring ? this.ring.ownerOf(key) : this.lanes[0];
  }

  is(lanes: readonly Lane[]): boolean {
    return lanes.length === this.lanes.length && lanes.every((lane) => this.lanes.includes(lane));
  }
}

/**
 * The lanes that keys should take: those of the view's L1s that are fit, or else the database's. Where nothing is
 * better than what there is, as when the database is down, no key moves.
 */
export function chooseLanes(
  context: Context,
  members: readonly Lane[],
  direct: Lane,
  present: Routing,
): readonly Lane[] {
  const { awakeMs, settings } = context;
  const all = [...members, direct];
  // A lease that falls behind the others' is that of an L1 which has lost the database. Each hop may lag a heartbeat.
  const due = Math.max(...all.map(({ uplink }) => uplink.leaseEnd)) - settings.suspectAfterMs - settings.heartbeatMs;
  for (const lane of all) {
    const { attached, leaseEnd } = lane.uplink;
    // A short gap in the lease is an L1 that has taken a new link, and no reason to leave it.
    const renewing = lane.fit && awakeMs - lane.resetAt < settings.suspectAfterMs / 2;
    const fit = attached && (renewing || (leaseEnd > -Infinity && leaseEnd >= due));
    if (fit !== lane.fit) lane.changedAt = awakeMs;
    lane.fit = fit;
  }

  const fit = members.filter((lane) => lane.fit);
  const proven = fit.filter(
    (lane) => !lane.onProbation || present.lanes.includes(lane) || awakeMs - lane.changedAt >= settings.suspectAfterMs,
  );
  if (proven.length > 0) return proven;
  if (direct.fit) return [direct];
  return fit.length > 0 ? fit : present.lanes;
}
