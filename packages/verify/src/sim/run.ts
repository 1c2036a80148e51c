/** What runs on a tree, on a ring and on scattered caches have in common. */
import { describeMessage } from '@tiercache/core';
import type { Tally } from './tally.ts';
import { demand, SimViolation } from './violation.ts';
import type { Life } from './world/machine.ts';
import type { World } from './world/world.ts';

export interface SimOptions {
  /** Takes the run's message log, a line at a time. */
  readonly trace?: (line: string) => void;
  /** Puts heartbeats and grants in the log too. */
  readonly leases?: boolean;
}

export interface SimResult {
  /** The promise that was broken, or the exception that the core threw. */
  readonly failure: string | undefined;
  readonly tally: Tally;
}

/** Time to come to rest, in leases. Well past any timeout and the life of a receipt: a cluster that needs it is stuck. */
const QUIESCENCE_LEASES = 60;

/** Plays a run, and adds the counters of each life to the tally. */
export function resultOf(world: World, tally: Tally, play: () => void): SimResult {
  const count = ({ core }: Life) => tally.addAll(core.status().counters);
  world.onEnd.push((_machine, life) => count(life));
  let failure: string | undefined;
  try {
    play();
  } catch (error) {
    failure = error instanceof SimViolation ? error.message : String(error instanceof Error ? error.stack : error);
  }
  for (const { life } of world.machines) if (life) count(life);
  return { failure, tally };
}

export function awaitQuiescence({ scheduler, plan }: World, problem: () => string | undefined): void {
  for (let waited = 0; problem(); waited += 0.5) {
    demand(waited < QUIESCENCE_LEASES + 3, () => `${problem()}, and so the healthy cluster did not come to rest`);
    // The shortest leases lapse for a moment before each renewal, so the last looks are out of step with the heartbeats.
    scheduler.run(plan.settings.leaseMs * (waited < QUIESCENCE_LEASES ? 0.5 : 0.37));
  }
}

/** Logs the world's events and the tree's messages, and gives what adds a line to that log. */
export function traceWorld(world: World, trace: (line: string) => void, leases: boolean): (text: string) => void {
  const note = (text: string) => trace(`${world.scheduler.now.toFixed(1).padStart(9)}  ${text}`);
  world.note = (text) => note(`** ${text}`);
  world.onEvent.push(({ id }, { type, ...details }) => note(`${id}: ${type} ${JSON.stringify(details)}`));
  world.network.taps.push((step, from, to, message) => {
    if (step !== 'receive' || (!leases && (message.type === 'heartbeat' || message.type === 'grant'))) return;
    const { type, details } = describeMessage(message);
    note(messageLine(from, to, type, details));
  });
  return note;
}

export function messageLine(from: string, to: string, type: string, details: string): string {
  return `${`${from} > ${to}`.padEnd(17)} ${type.padEnd(10)} ${details}`;
}
