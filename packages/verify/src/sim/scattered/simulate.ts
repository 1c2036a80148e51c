import { Random } from '../../random.ts';
import type { Journal } from '../caller.ts';
import { awaitQuiescence, playFinalRound, resultOf, type SimOptions, type SimResult } from '../run.ts';
import { Tally } from '../tally.ts';
import { demand } from '../violation.ts';
import { World } from '../world/world.ts';
import {
  checkErrors,
  checkLinearizable,
  checkValues,
  isViewComplete,
  watchCopies,
  whyNotQuiescent,
} from './checkers.ts';
import { ScatteredFaults } from './faults.ts';
import { type ScatteredPlan, scatteredPlanOf } from './plan.ts';
import { startTrace } from './trace.ts';
import { ScatteredCacheWorkload } from './workload.ts';

/** The other seeds are runs of the tree or the ring. */
export function isScattered(seed: number): boolean {
  return seed % 5 === 0;
}

/**
 * One run on scattered caches. It has the phases that `simulate` describes, but usually waits for the view to form
 * first.
 */
export function simulateScattered(seed: number, { trace, leases = false }: SimOptions = {}): SimResult {
  const random = new Random(seed);
  const plan = scatteredPlanOf(random);
  const world = new World(plan, random);
  const tally = new Tally();
  const note = trace && startTrace(world, trace, leases);
  const journal: Journal = { history: [], writes: new Map(), failures: [], note };
  const result = resultOf(world, tally, () => play(world, plan, journal, tally));
  tally.add('scattered operations', journal.history.length);
  for (const { code } of journal.failures) tally.add(`scattered ${code}`);
  return result;
}

function play(world: World, plan: ScatteredPlan, journal: Journal, tally: Tally): void {
  const { scheduler, random } = world;
  const workload = new ScatteredCacheWorkload(world, plan, journal);
  const faults = new ScatteredFaults(world, plan, tally);
  faults.onWake = (machine) => {
    const caller = machine.scattered && workload.callerAt(machine);
    for (const key of plan.keys.carts) caller?.now(() => caller.read(key, { timeoutMs: plan.settings.leaseMs }));
  };
  const losses: number[] = [];
  world.onEvent.push((_machine, { type }) => {
    if (type === 'possible-loss') losses.push(scheduler.now);
  });

  for (const machine of world.machines)
    if (machine.id !== plan.spare) scheduler.after(random.between(0, plan.tickMs), () => machine.start());
  scheduler.run(plan.tickMs);
  // A reckless run may also write to a cluster that is still forming.
  if (plan.severity !== 'reckless' || random.chance(0.7))
    awaitQuiescence(world, () => (isViewComplete(world) ? undefined : 'the cluster has not formed'));
  watchCopies(world, journal.history);
  workload.start();
  faults.start();
  scheduler.run(plan.durationMs);
  workload.stop();
  faults.heal();
  awaitQuiescence(world, () => whyNotQuiescent(world));

  if (plan.severity === 'gentle') checkErrors(journal, workload.fills);
  playFinalRound(world, journal, {
    caller: workload.callerAt(world.machine('client-1')),
    keys: workload.keys,
    drawWrite: () => workload.fresh(random.pick(plan.keys.carts)),
    isExpected: ({ code }) => code === 'OVERLOADED' && plan.hasTinyLimit,
  });
  checkValues(journal.history);
  checkLinearizable(plan, journal.history, workload.fills, losses[0] ?? Infinity);
  demand(plan.severity === 'reckless' || losses.length === 0, () => 'R20: one failure was reported as a possible loss');
}
