import { Random } from '../../random.ts';
import type { Journal } from '../caller.ts';
import type { SimOptions, SimResult } from '../simulate.ts';
import { Tally } from '../tally.ts';
import { demand, SimViolation } from '../violation.ts';
import type { Life } from '../world/machine.ts';
import { World } from '../world/world.ts';
import { ScatteredFaults } from './faults.ts';
import { isWhole, judgeErrors, judgeHistory, judgeValues, unrest, watchCopies } from './judges.ts';
import { planOf, type ScatteredPlan } from './plan.ts';
import { startTrace } from './trace.ts';
import { ScatteredWorkload } from './workload.ts';

/** Well past any timeout, and the life of a receipt. */
const REST_LEASES = 60;

/** One run on scattered caches: a settled cluster, faults and calls at random, a healed cluster, the verdict. */
export function simulateScattered(seed: number, { trace, leases = false }: SimOptions = {}): SimResult {
  const random = new Random(seed);
  const plan = planOf(random);
  const world = new World(plan, random);
  const tally = new Tally();
  const note = trace && startTrace(world, trace, leases);
  const journal: Journal = { history: [], writes: new Map(), failures: [], note };
  const count = ({ core }: Life) => tally.addAll(core.status().counters);
  world.onEnd.push((_machine, life) => count(life));

  let failure: string | undefined;
  try {
    play(world, plan, journal, tally);
  } catch (error) {
    failure = error instanceof SimViolation ? error.message : String(error instanceof Error ? error.stack : error);
  }
  for (const { life } of world.machines) if (life) count(life);
  tally.add('scattered operations', journal.history.length);
  for (const { code } of journal.failures) tally.add(`scattered ${code}`);
  return { failure, tally };
}

function play(world: World, plan: ScatteredPlan, journal: Journal, tally: Tally): void {
  const { scheduler, random } = world;
  const workload = new ScatteredWorkload(world, plan, journal);
  const faults = new ScatteredFaults(world, plan, tally);
  faults.onWake = (l1) => {
    for (const key of plan.keys.carts) workload.callerAt(l1)?.read(key, { timeoutMs: plan.settings.leaseMs });
  };
  const losses: number[] = [];
  world.onEvent.push((_machine, { type }) => {
    if (type === 'possible-loss') losses.push(scheduler.now);
  });

  for (const machine of world.machines)
    if (machine.id !== plan.spare) scheduler.after(random.between(0, plan.tickMs), () => machine.start());
  scheduler.run(plan.tickMs);
  // A reckless run may also write to a cluster that is still forming.
  if (plan.temper !== 'reckless' || random.chance(0.7))
    waitOut(world, () => (isWhole(world) ? undefined : 'the cluster has not formed'));
  watchCopies(world, journal.history);
  workload.start();
  faults.start();
  scheduler.run(plan.durationMs);
  workload.stop();
  faults.heal();
  waitOut(world, () => unrest(world));

  if (plan.temper === 'gentle') judgeErrors(journal, workload.fills);
  finalRound(world, plan, workload, journal);
  judgeValues(journal.history, losses);
  judgeHistory(plan, journal.history, workload.fills, losses[0] ?? Infinity);
  demand(plan.temper === 'reckless' || losses.length === 0, () => 'R20: one failure was reported as a possible loss');
}

function waitOut({ scheduler, plan }: World, problem: () => string | undefined): void {
  for (let waited = 0; problem(); waited += 0.5) {
    demand(waited < REST_LEASES, () => `${problem()}, and so the healthy cluster did not come to rest`);
    scheduler.run(plan.settings.leaseMs / 2);
  }
}

/** A cluster at rest reads every key, which shows a lost write, and still takes writes. */
function finalRound(world: World, plan: ScatteredPlan, workload: ScatteredWorkload, { failures }: Journal): void {
  const caller = workload.callerAt(world.machine('client-1'));
  demand(caller, () => 'a healed client is running');
  const options = { critical: true, timeoutMs: 10 * plan.settings.leaseMs };
  const earlier = failures.length;
  const finish = () => world.scheduler.run(2 * options.timeoutMs, () => caller.session.pending === 0);
  for (const key of workload.keys) {
    caller.read(key, options);
    finish();
  }
  caller.write([workload.fresh(world.random.pick(plan.keys.carts))], options);
  demand(finish(), () => 'an operation on the healed cluster never finished');
  const failure = failures
    .slice(earlier)
    .find(({ message }) => !plan.cramped || !/no room|too many|more writes/.test(message));
  demand(!failure, () => `the healed cluster failed an operation: ${failure?.code} ${failure?.message}`);
}
