/** The commands that inject and undo faults of nodes, links and the store. None of them lets time pass. */
import type { TranscriptCommand } from '../cluster.ts';

export const FAULTS: Record<string, TranscriptCommand> = {
  crash: (cluster, line) => cluster.machine(line).crash(line.flag('silently')),
  stop: (cluster, line) => cluster.machine(line).stop(),
  start: (cluster, line) => cluster.machine(line).start(),
  pause: (cluster, line) => cluster.machine(line).pause(),
  resume: (cluster, line) => cluster.machine(line).resume(),

  hold(cluster, line) {
    cluster.world.network.path(cluster.machine(line).id, cluster.machine(line).id).cut = true;
  },
  cut(cluster, line) {
    const [a, b] = [cluster.machine(line).id, cluster.machine(line).id];
    cluster.world.network.path(a, b).cut = true;
    cluster.world.network.path(b, a).cut = true;
  },
  break: (cluster, line) => cluster.world.network.break(cluster.machine(line).id, cluster.machine(line).id),
  heal({ world }) {
    world.network.restoreAll();
    world.disk.lock?.cutOff.clear();
    world.disk.streamConditions.stalled = false;
  },

  'cut-store'(cluster, line) {
    const { lock } = cluster.world.disk;
    if (!lock) throw new Error('only a tree with a standby can be cut from its store');
    lock.cutOff.add(cluster.machine(line).id);
  },
  'slow-store'(cluster, line) {
    const ms = line.duration();
    cluster.world.disk.latency = () => ms / 2;
  },
  'fail-store'(cluster, line) {
    let ahead = line.numberOption('after') ?? 0;
    cluster.world.disk.nextOutcome = () => (ahead-- === 0 ? 'fails' : 'ok');
  },
};
