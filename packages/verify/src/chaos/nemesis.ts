import type { ClusterControl } from './control.ts';
import { type Features, JOINING_L1 } from './layout.ts';
import type { MembershipMonitor } from './membership-monitor.ts';
import type { ProxyNetwork } from './network.ts';
import { type ChaosFault, type ChaosFaultKind, FAULT_KINDS, memberFaultKinds, type Storm } from './storms.ts';
import { sleep } from './waiting.ts';

export type FaultCounts = Partial<Record<ChaosFaultKind, number>>;

type Undo = () => Promise<void> | void;

const FLAPS = 3;
/** Long enough for an L2 to trust the lane again, so that keys come back to it (R21). */
const FLAP_UP_MS = 800;
/** On each message to the new member, so that its transfer outlasts the look that finds it under way. */
const TRANSFER_DELAY_MS = 20;

/** Carries out storms. Each fault undoes itself, so the cluster is whole between storms and after the last. */
export class Nemesis {
  readonly counts: FaultCounts;
  readonly active = new Set<ChaosFault>();

  constructor(
    private readonly cluster: ClusterControl,
    private readonly network: ProxyNetwork,
    private readonly members: MembershipMonitor,
    private readonly features: Features,
    /** Waits for a restarted node to serve, and fails the run if it does not. */
    private readonly awaitReturn: (id: string, serving: Promise<void>) => Promise<void>,
  ) {
    this.counts = Object.fromEntries([...FAULT_KINDS, ...memberFaultKinds(features)].map((kind) => [kind, 0]));
  }

  /** `until` cuts the present storm short. */
  async run(storms: Iterable<Storm>, until: AbortSignal): Promise<void> {
    for (const { calmMs, faults } of storms) {
      await sleep(calmMs, until);
      if (until.aborted) return;
      await Promise.all(faults.map((fault) => this.#runFault(fault, until)));
      // Scattered keys are promised to survive one failure at a time.
      if (this.features.scattered) await this.members.awaitSettled();
    }
  }

  async #runFault(fault: ChaosFault, until: AbortSignal): Promise<void> {
    await sleep(fault.afterMs, until);
    if (until.aborted) return;
    this.active.add(fault);
    if (fault.kind === 'crash in transfer') await this.#crashInTransfer(fault.node, fault.lastsMs, until);
    else {
      this.#count(fault.kind);
      const undo = await this.#inject(fault, until);
      await sleep(fault.lastsMs, until);
      await undo();
    }
    this.active.delete(fault);
  }

  async #crashInTransfer(victim: string, downMs: number, until: AbortSignal): Promise<void> {
    const { cluster, members } = this;
    const proxies = this.network.peerProxiesOf(JOINING_L1);
    for (const proxy of proxies) proxy.delay(TRANSFER_DELAY_MS);
    await this.#restart(JOINING_L1);
    // One that comes too late is counted as what it was.
    this.#count((await members.awaitTransfer(JOINING_L1)) ? 'crash in transfer' : 'kill');
    await cluster.end(victim, 'SIGKILL');
    for (const proxy of proxies) proxy.restore();
    if (victim === JOINING_L1) return;
    await sleep(downMs, until);
    await this.#restart(victim);
    await members.awaitSettled([...members.permanentMembers, JOINING_L1]);
    await cluster.end(JOINING_L1, 'SIGTERM');
  }

  #restart(id: string): Promise<void> {
    return this.awaitReturn(id, this.cluster.restart(id));
  }

  #count(kind: ChaosFaultKind): void {
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
  }

  async #inject(fault: ChaosFault, until: AbortSignal): Promise<Undo> {
    const { cluster } = this;
    if (fault.kind === 'join') {
      await this.#restart(fault.node);
      return () => cluster.end(fault.node, fault.leavesBy);
    }
    if ('node' in fault) {
      const { kind, node } = fault;
      if (kind === 'pause') {
        cluster.pause(node);
        return () => cluster.resume(node);
      }
      await cluster.end(node, kind === 'kill' ? 'SIGKILL' : 'SIGTERM');
      return () => this.#restart(node);
    }
    const proxies = this.network.proxiesOf(fault.routes);
    const restore = () => {
      for (const proxy of proxies) proxy.restore();
    };
    for (let left = fault.kind === 'flap' ? FLAPS - 1 : 0; left > 0; left--) {
      for (const proxy of proxies) proxy.cut();
      await sleep(fault.lastsMs / FLAPS, until);
      restore();
      await sleep(FLAP_UP_MS, until);
    }
    for (const proxy of proxies) {
      if (fault.kind === 'break' || fault.kind === 'flap') proxy.cut();
      else if (fault.kind === 'delay') proxy.delay(fault.delayMs, fault.direction);
      else proxy.hold(fault.kind === 'one-way cut' ? fault.direction : undefined);
    }
    return restore;
  }
}

export function describeFault(fault: ChaosFault): string {
  if ('node' in fault) return `${fault.kind} ${fault.node}`;
  const targets = fault.routes.map(({ child, parent }) => (fault.kind === 'isolate' ? child : `${child}/${parent}`));
  return `${fault.kind} ${targets[0]}`;
}
