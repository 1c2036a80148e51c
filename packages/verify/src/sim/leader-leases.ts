import { demand } from './violation.ts';
import type { SimIncarnation } from './world/machine.ts';
import type { World } from './world/world.ts';

/** Probes must be closer together than the margin for clock drift, which is a fiftieth of a lease. */
const PROBES_PER_LEASE = 200;

/** Checks that a deposed database neither serves nor sends anything once its successor has begun to serve (R19). */
export function watchLeaderLeases(world: World): void {
  const databases = world.machinesOf('database');
  const replaced = new WeakSet<SimIncarnation>();
  const probe = () => {
    world.scheduler.after(world.plan.settings.leaseMs / PROBES_PER_LEASE, probe);
    if (!databases.every(({ incarnation }) => incarnation)) return;
    const active = world.database;
    const deposed = databases.find((machine) => machine !== active)?.incarnation;
    if (!deposed || !active.incarnation?.core.serving) return;
    replaced.add(deposed);
    demand(!deposed.core.serving, () => `R19: ${deposed.name} still serves, and so does ${active.id}`);
  };
  probe();
  world.network.taps.push((step, from, to, { type }) => {
    const incarnation = step === 'send' && databases.find(({ id }) => id === from)?.incarnation;
    if (incarnation)
      demand(
        !replaced.has(incarnation),
        () => `R19: ${incarnation.name} sent ${type} to ${to} after its successor began`,
      );
  });
}
