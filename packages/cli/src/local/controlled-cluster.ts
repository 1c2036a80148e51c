import { assert } from '@tiercache/core';
import type { ClusterControl, ClusterPlan } from '@tiercache/verify/chaos';
import { LocalCluster } from './local-cluster.ts';
import type { NodeProcess } from './node-process.ts';
import type { Scratch } from './scratch.ts';
import { shutdownTimeoutMs } from './supervision.ts';

/** Adapts a local cluster to the interface through which a chaos run kills, pauses and restarts nodes. */
export function controlledCluster(
  { config, configFor, onUnexpectedExit }: ClusterPlan,
  scratch: Scratch,
): ClusterControl {
  /** The signal that the run sent to each process that it ended on purpose. */
  const signalled = new WeakMap<NodeProcess, NodeJS.Signals>();
  const cluster = new LocalCluster(config, {
    log: { logLevel: 'info', logFormat: 'text' },
    keepLogs: true,
    configFor,
    onPidsChanged: scratch.setPids,
    onNodeEnd(child, exit) {
      const sent = signalled.get(child);
      const isExpected = sent === 'SIGKILL' ? exit.signal === 'SIGKILL' : sent !== undefined && exit.status === 0;
      if (!isExpected) onUnexpectedExit(child.node.id, exit.description);
    },
  });

  function processOf(id: string): NodeProcess {
    const child = cluster.processes.get(id);
    assert(child !== undefined, 'a fault targets a node of the cluster');
    return child;
  }

  return {
    start: (signal) => cluster.start(signal),
    async end(id, signal) {
      const child = processOf(id);
      signalled.set(child, signal);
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
