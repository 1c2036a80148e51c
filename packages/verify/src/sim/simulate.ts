import { checkHistory, formatViolation } from '../checker/index.ts';
import { Random } from '../random.ts';
import type { Journal } from './caller.ts';
import { TreeFaults } from './faults.ts';
import type { Feature } from './features/feature.ts';
import { FEATURES } from './features/index.ts';
import { watchLeaderLeases } from './leader-leases.ts';
import { Oracle } from './oracle.ts';
import { planOf, type TreePlan } from './plan.ts';
import { whyBusy, whyNotQuiescent } from './quiescence.ts';
import { addUnequalLatencies, watchRoutes } from './ring.ts';
import { awaitQuiescence, resultOf, type SimOptions, type SimResult, traceWorld } from './run.ts';
import { isScattered, simulateScattered } from './scattered/simulate.ts';
import { Tally } from './tally.ts';
import { demand } from './violation.ts';
import { TreeWorkload } from './workload.ts';
import { World } from './world/world.ts';

/** One run: faults and calls at random, then a healed cluster that must come to rest, then the verdict. */
export function simulate(seed: number, options: SimOptions = {}): SimResult {
  if (isScattered(seed)) return simulateScattered(seed, options);
  const random = new Random(seed);
  const plan = planOf(random);
  const world = new World(plan, random);
  const tally = new Tally();
  const note = options.trace && startTrace(world, plan, options.trace, options.leases ?? false);
  const journal: Journal = { history: [], writes: new Map(), failures: [], note };
  const faults = new TreeFaults(world, plan);
  const result = resultOf(world, tally, () => play(world, plan, journal, faults, tally));
  tally.addAll(faults.injected, 'fault ');
  tally.addHistory(journal);
  return result;
}

function play(world: World, plan: TreePlan, journal: Journal, faults: TreeFaults, tally: Tally): void {
  const { scheduler, random } = world;
  const { leaseMs } = plan.settings;
  const oracle = new Oracle(world, plan);
  const features = plan.features.map((name) => new FEATURES[name]({ world, plan, oracle, tally }));
  const workload = new TreeWorkload(world, plan, journal, features);
  faults.onWake = (machine) => workload.callerAt(machine)?.read(random.pick(plan.keys), { timeoutMs: 20 * leaseMs });

  for (const machine of world.machines) {
    const joinsLate = plan.routing === 'ring' && random.chance(0.25);
    const l1DelayMs = joinsLate ? random.between(0, plan.durationMs / 2) : plan.l1DelayMs;
    const delayMs = machine.plan.role === 'l1' ? l1DelayMs : 0;
    scheduler.after(delayMs + random.between(0, leaseMs / 10), () => machine.start());
  }
  oracle.start();
  if (world.disk.lock) watchLeaderLeases(world);
  if (plan.routing === 'ring') {
    addUnequalLatencies(world);
    watchRoutes(world);
  }
  workload.start();
  faults.start();
  scheduler.run(plan.durationMs);

  workload.stop();
  faults.heal();
  // A ledger that the store refused is saved again only after `suspectAfter`.
  scheduler.run(leaseMs / 2 + (faults.injected.badDisk ? plan.settings.suspectAfterMs : 0));
  awaitQuiescence(world, () => whyBusy(world) ?? whyFeaturesNotQuiescent(features));
  for (const feature of features) feature.close();
  scheduler.run(0);
  awaitQuiescence(world, () => whyNotQuiescent(world) ?? whyFeaturesNotQuiescent(features));
  const refused = journal.failures.find(({ code }) => code !== 'CONFLICT');
  demand(!plan.gentle || !refused, () => `G6: an operation failed with only caches down: ${refused?.message}`);

  finalRound(world, plan, workload, journal);
  for (const feature of features) feature.checkAtEnd();
  oracle.checkOutcomes(journal.writes);
  const { result, violations } = checkHistory(journal.history);
  demand(result === 'ok', () => violations.map(formatViolation).join('\n') || 'the checker could not decide');
}

function whyFeaturesNotQuiescent(features: readonly Feature[]): string | undefined {
  return features.map((feature) => feature.unrest()).find(Boolean);
}

/** A cluster at rest reads every key from the database, which shows a lost write, and still takes writes. */
function finalRound(world: World, plan: TreePlan, workload: TreeWorkload, { failures }: Journal): void {
  const caller = workload.callerAt(world.random.pick(workload.clients));
  demand(caller, () => 'a healed client is running');
  const earlier = failures.length;
  const timeoutMs = 10 * plan.settings.leaseMs;
  const finish = () => {
    const finished = world.scheduler.run(2 * timeoutMs, () => caller.session.pending === 0);
    demand(finished, () => 'an operation on the healed cluster never finished');
  };
  for (const key of plan.keys) {
    caller.read(key, { critical: true, timeoutMs });
    finish();
  }
  caller.write([{ key: world.random.pick(plan.keys), value: workload.newValue() }], { critical: true, timeoutMs });
  finish();
  // A table of receipts that the plan made tiny stays full until they expire.
  const failure = failures.slice(earlier).find(({ code }) => code !== 'OVERLOADED' || plan.bounds.receipts > 100);
  demand(!failure, () => `the healed cluster failed an operation: ${failure?.code} ${failure?.message}`);
}

function startTrace(
  world: World,
  plan: TreePlan,
  trace: (line: string) => void,
  leases: boolean,
): (text: string) => void {
  const note = traceWorld(world, trace, leases);
  const { machines, settings, bounds, tickMs, latencyMs, gentle, features, caches, routing } = plan;
  for (const part of [...machines, settings, bounds, { tickMs, latencyMs, gentle, features, routing }])
    trace(JSON.stringify(part));
  if (features.length > 0) for (const [name, rules] of caches) trace(`${name} ${JSON.stringify(rules)}`);
  world.disk.shelf.watchers.push(({ key, cause, before, after }) =>
    note(
      `store: ${cause} of ${key}, ${before ? `v${before.version}` : 'missing'} to ${after ? `v${after.version}` : 'missing'}`,
    ),
  );
  world.disk.tables.watchers.push(({ key, data, xid }) => note(`tables: ${key}=${data} is visible, xid ${xid}`));
  return note;
}
