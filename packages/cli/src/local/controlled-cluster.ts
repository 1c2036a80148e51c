import { assert } from '@tiercache/core';
import type { ClusterControl, ClusterPlan } from '@tiercache/verify/chaos';
import { LocalCluster } from './local-cluster.ts';
import type { NodeProcess } from './node-process.ts';
import type { Scratch } from './scratch.ts';
import { shutdownTimeoutMs } from './supervision.ts';

/** A local cluster under the orders of a chaos run. */
export function controlledCluster(
  { config, viewOf: configFor, onFall }: ClusterPlan,
  scratch: Scratch,
): ClusterControl {
  /** How each process that was told to end should do so. */
  const expected = new WeakMap<NodeProcess, string>();
  const cluster = new LocalCluster(config, {
    log: { logLevel: 'info', logFormat: 'text' },
    keepLogs: true,
    configFor,
    onPidsChanged: scratch.setPids,
    onNodeEnd(child, how) {
      if (how !== expected.get(child)) onFall(child.node.id, how);
    },
  });

  function processOf(id: string): NodeProcess {
    const child = cluster.processes.get(id);
    assert(child !== undefined, 'a fault strikes a node of the cluster');
    return child;
  }

  return {
    start: (signal) => cluster.start(signal),
    async end(id, signal) {
      const child = processOf(id);
      expected.set(child, signal === 'SIGKILL' ? 'was killed by SIGKILL' : 'stopped');
      if (signal === 'SIGTERM') return child.stop(2 * shutdownTimeoutMs(config.settings.leaseMs));
      child.signal(signal);
      await child.ended;
    },
    restart: (id) => cluster.restart(id).ready,
    pause: (id) => processOf(id).signal('SIGSTOP'),
    resume: (id) => processOf(id).resume(),
    logOf: (id) => processOf(id).log,
    stop: () => cluster.stop(),
  };
}
