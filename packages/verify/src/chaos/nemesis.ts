import type { ClusterControl } from './control.ts';
import type { Network } from './network.ts';
import { FAULT_KINDS, type Fault, type FaultKind, type Storm } from './storms.ts';
import { rest } from './waiting.ts';

/** Carries out storms. Each fault undoes itself, so the cluster is whole between storms and after the last. */
export class Nemesis {
  readonly counts = Object.fromEntries(FAULT_KINDS.map((kind) => [kind, 0])) as Record<FaultKind, number>;
  readonly active = new Set<Fault>();

  constructor(
    private readonly cluster: ClusterControl,
    private readonly network: Network,
    /** Waits for a restarted node to serve, and fails the run if it does not. */
    private readonly awaitReturn: (id: string, serving: Promise<void>) => Promise<void>,
  ) {}

  /** `until` cuts the present storm short. */
  async run(storms: Iterable<Storm>, until: AbortSignal): Promise<void> {
    for (const { calmMs, faults } of storms) {
      await rest(calmMs, until);
      if (until.aborted) return;
      await Promise.all(faults.map((fault) => this.#suffer(fault, until)));
    }
  }

  async #suffer(fault: Fault, until: AbortSignal): Promise<void> {
    await rest(fault.afterMs, until);
    if (until.aborted) return;
    this.counts[fault.kind]++;
    this.active.add(fault);
    const undo = await this.#inflict(fault);
    await rest(fault.lastsMs, until);
    await undo();
    this.active.delete(fault);
  }

  async #inflict(fault: Fault): Promise<() => Promise<void> | void> {
    const { cluster } = this;
    if ('node' in fault) {
      const { kind, node } = fault;
      if (kind === 'pause') {
        cluster.pause(node);
        return () => cluster.resume(node);
      }
      await cluster.end(node, kind === 'kill' ? 'SIGKILL' : 'SIGTERM');
      return () => this.awaitReturn(node, cluster.restart(node));
    }
    const proxies = this.network.proxiesOf(fault.routes);
    for (const proxy of proxies) {
      if (fault.kind === 'break') proxy.cut();
      else if (fault.kind === 'delay') proxy.delay(fault.delayMs, fault.direction);
      else proxy.hold(fault.kind === 'one-way cut' ? fault.direction : undefined);
    }
    return () => {
      for (const proxy of proxies) proxy.restore();
    };
  }
}

export function describeFault(fault: Fault): string {
  if ('node' in fault) return `${fault.kind} ${fault.node}`;
  const targets = fault.routes.map(({ child, parent }) => (fault.kind === 'isolate' ? child : `${child}/${parent}`));
  return `${fault.kind} ${targets[0]}`;
}
