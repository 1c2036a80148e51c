/** The commands that harm and mend nodes, links and the store. None lets time pass. */
import type { Command } from '../stage.ts';

export const FAULTS: Record<string, Command> = {
  crash: (stage, line) => stage.machine(line).crash(line.flag('silently')),
  stop: (stage, line) => stage.machine(line).stop(),
  start: (stage, line) => stage.machine(line).start(),
  pause: (stage, line) => stage.machine(line).pause(),
  resume: (stage, line) => stage.machine(line).resume(),

  hold(stage, line) {
    stage.world.network.path(stage.machine(line).id, stage.machine(line).id).cut = true;
  },
  cut(stage, line) {
    const [a, b] = [stage.machine(line).id, stage.machine(line).id];
    stage.world.network.path(a, b).cut = true;
    stage.world.network.path(b, a).cut = true;
  },
  break: (stage, line) => stage.world.network.break(stage.machine(line).id, stage.machine(line).id),
  heal({ world }) {
    world.network.restoreAll();
    world.disk.lock?.cutOff.clear();
    world.disk.weather.stalled = false;
  },

  'cut-store'(stage, line) {
    const { lock } = stage.world.disk;
    if (!lock) throw new Error('only a tree with a standby can be cut from its store');
    lock.cutOff.add(stage.machine(line).id);
  },
  'slow-store'(stage, line) {
    const ms = line.duration();
    stage.world.disk.latency = () => ms / 2;
  },
  'fail-store'(stage, line) {
    let ahead = line.numberOption('after') ?? 0;
    stage.world.disk.fate = () => (ahead-- === 0 ? 'fails' : 'ok');
  },
};
