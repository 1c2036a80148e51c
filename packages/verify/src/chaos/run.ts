/** One chaos run: start a cluster, work through the storms, heal, and judge. */
import { setMaxListeners } from 'node:events';
import { DEFAULT_SETTINGS, formatDuration } from '@tiercache/core';
import { type ClusterConfig, loadCluster, type NodeConfig } from '@tiercache/server/config';
import { AdminClient } from '@tiercache/transport/services';
import { checkHistory, type HistoryOp, type Violation } from '../checker/index.ts';
import { Random } from '../random.ts';
import { Audit, type Breach, type Checks } from './audit.ts';
import type { ClusterControl, ClusterPlan, RunFailure } from './control.ts';
import { Expiry } from './expiry.ts';
import { Loads } from './loads.ts';
import { describeFault, Nemesis } from './nemesis.ts';
import { Network } from './network.ts';
import { Recorder, type Totals } from './recorder.ts';
import { Registers } from './registers.ts';
import { Rotas } from './rotas.ts';
import { type FaultKind, planStorms } from './storms.ts';
import { type Stall, Traffic } from './traffic.ts';
import { Transfers } from './transfers.ts';
import { inTime, PATIENCE_MS, rest } from './waiting.ts';
import type { Workload } from './workload.ts';

const WORKLOADS = [Registers, Loads, Expiry, Transfers, Rotas];

/** Half the defaults, so that twice as many leases run out in a run. */
const SETTINGS = { ...DEFAULT_SETTINGS, leaseMs: 1000, heartbeatMs: 100, suspectAfterMs: 500 };
/** These hold a part of the keys only, so they evict all the time. */
const SMALL_NODES = { ids: ['l1-2', 'l2-2'], maxBytes: 16 * 1024 };

export interface ChaosOptions {
  readonly seed: number;
  readonly durationMs: number;
  /** An empty folder, which the caller removes. */
  readonly dataDir: string;
  /** Ends the run early. What has been recorded is still judged. */
  readonly signal: AbortSignal;
  makeCluster(plan: ClusterPlan): ClusterControl;
}

export interface ChaosProgress extends Totals {
  readonly phase: 'starting' | 'running' | 'healing' | 'stopping';
  readonly elapsedMs: number;
  readonly faults: Readonly<Record<FaultKind, number>>;
  readonly activeFaults: readonly string[];
}

export interface ChaosReport extends Totals {
  readonly result: 'ok' | 'violation' | 'failure' | 'undecided' | 'interrupted';
  readonly seed: number;
  readonly elapsedMs: number;
  readonly faults: Readonly<Record<FaultKind, number>>;
  readonly longestStall: Stall | null;
  /** What was judged beside the operations of the history. */
  readonly checks: Readonly<Checks>;
  readonly violations: readonly (Violation | Breach)[];
  readonly undecided: readonly string[];
  readonly failures: readonly RunFailure[];
}

export class ChaosRun {
  readonly #failures: RunFailure[] = [];
  /** Aborts at the first failure, or when the caller's signal does. */
  readonly #givenUp = new AbortController();
  readonly #network: Network;
  readonly #cluster: ClusterControl;
  readonly #nemesis: Nemesis;
  readonly #traffic: Traffic;
  #phase: ChaosProgress['phase'] = 'starting';
  #startedAt: number | undefined;
  #endedAt: number | undefined;

  static async prepare(options: ChaosOptions): Promise<ChaosRun> {
    const recorder = new Recorder();
    const audit = new Audit();
    const workloads = WORKLOADS.map((Kind) => new Kind({ recorder, audit, leaseMs: SETTINGS.leaseMs }));
    return new ChaosRun(options, await configure(options.dataDir, workloads), workloads, recorder, audit);
  }

  private constructor(
    private readonly options: ChaosOptions,
    private readonly config: ClusterConfig,
    private readonly workloads: readonly Workload[],
    private readonly recorder: Recorder,
    private readonly audit: Audit,
  ) {
    this.#network = new Network(config);
    this.#cluster = options.makeCluster({
      config,
      viewOf: (id) => this.#network.viewOf(id),
      onFall: (id, how) => this.#fail(`${id} ${how} unexpectedly`, id),
    });
    this.#nemesis = new Nemesis(this.#cluster, this.#network, (id, serving) => this.#awaitServing(id, serving));
    this.#traffic = new Traffic(workloads, options.seed);
  }

  get history(): readonly HistoryOp[] {
    return this.recorder.history;
  }

  get progress(): ChaosProgress {
    const now = performance.now();
    return {
      ...this.recorder.totals,
      phase: this.#phase,
      elapsedMs: Math.round((this.#endedAt ?? now) - (this.#startedAt ?? now)),
      faults: this.#nemesis.counts,
      activeFaults: [...this.#nemesis.active].map(describeFault),
    };
  }

  /** Leaves no process or socket. Throws only if the cluster cannot be started. */
  async run(): Promise<void> {
    const { signal } = this.options;
    const givenUp = this.#givenUp.signal;
    if (signal.aborted) return;
    signal.addEventListener('abort', () => this.#givenUp.abort(), { once: true });
    setMaxListeners(0, givenUp);
    try {
      await this.#network.addNodes();
      await this.#cluster.start(givenUp);
      await this.#traffic.connect(this.config, this.#network, givenUp);
      await this.#weatherStorms();
      if (!givenUp.aborted) await this.#guarded(this.#finish());
    } catch (error) {
      if (!givenUp.aborted) throw error;
    } finally {
      this.#phase = 'stopping';
      await this.#traffic.close();
      await this.#cluster.stop();
      this.#network.close();
    }
  }

  judge(): ChaosReport {
    const verdict = checkHistory(this.history);
    const violations = [...this.audit.breaches, ...verdict.violations];
    let result: ChaosReport['result'] = verdict.result;
    if (violations.length > 0) result = 'violation';
    else if (this.#failures.length > 0) result = 'failure';
    else if (this.options.signal.aborted) result = 'interrupted';
    const { phase, activeFaults, ...totals } = this.progress;
    const longestStall = this.#traffic.longestStall ?? null;
    const findings = { violations, undecided: verdict.undecided, failures: this.#failures };
    return { result, seed: this.options.seed, ...totals, checks: this.audit.checks, longestStall, ...findings };
  }

  async #weatherStorms(): Promise<void> {
    const { seed, durationMs } = this.options;
    const givenUp = this.#givenUp.signal;
    const over = new AbortController();
    setMaxListeners(0, over.signal);
    this.#phase = 'running';
    this.#startedAt = performance.now();
    const targets = { nodes: [...this.config.nodes.values()], routes: this.#network.routes, leaseMs: SETTINGS.leaseMs };
    const storms = this.#guarded(this.#nemesis.run(planStorms(new Random(seed), targets), over.signal));
    const lanes = Promise.all(this.#traffic.start(durationMs, over.signal).map((lane) => this.#guarded(lane)));

    await rest(durationMs, givenUp);
    over.abort();
    this.#phase = 'healing';
    this.#endedAt = performance.now();
    await storms;
    if (await inTime(lanes, givenUp)) return;
    if (!givenUp.aborted) this.#fail('an operation outlived its timeout');
    // A write still under way must enter the history, since a read may have seen its value.
    await this.#traffic.close();
    await inTime(lanes, new AbortController().signal);
  }

  async #finish(): Promise<void> {
    await Promise.all([...this.config.nodes.values()].map((node) => this.#awaitServing(node.id, this.#poll(node))));
    for (const workload of this.workloads) {
      if (this.#givenUp.signal.aborted) return;
      if (!(await workload.finish(this.#traffic.apps))) this.#fail('the healed cluster failed an operation');
    }
  }

  async #poll({ address }: NodeConfig): Promise<void> {
    const { signal } = this.#givenUp;
    const admin = new AdminClient(address);
    while (!signal.aborted && !(await admin.status().catch(() => undefined))?.serving) await rest(50, signal);
    admin.close();
  }

  async #awaitServing(id: string, serving: Promise<void>): Promise<void> {
    const { signal } = this.#givenUp;
    if ((await inTime(serving, signal)) || signal.aborted) return;
    this.#fail(`${id} did not serve again within ${formatDuration(PATIENCE_MS)}`, id);
  }

  #guarded(work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) => this.#fail(String(error)));
  }

  #fail(message: string, node?: string): void {
    if (this.#failures.some((failure) => failure.message === message)) return;
    this.#failures.push({ message, ...(node !== undefined && { log: this.#cluster.logOf(node) }) });
    this.#givenUp.abort();
  }
}

async function configure(dataDir: string, workloads: readonly Workload[]): Promise<ClusterConfig> {
  const base = await loadCluster(undefined, { l1: 2, l2PerL1: 2, clients: 1, basePort: 0, dataDir });
  const nodes = new Map(base.nodes);
  for (const [id, node] of nodes) {
    if (SMALL_NODES.ids.includes(id)) nodes.set(id, { ...node, maxBytes: SMALL_NODES.maxBytes });
  }
  const caches = new Map([...base.caches, ...workloads.flatMap((workload) => Object.entries(workload.caches ?? {}))]);
  return { ...base, settings: SETTINGS, nodes, caches };
}
