/** One chaos run: start a cluster, work through the storms, heal, and judge. */
import { setMaxListeners } from 'node:events';
import { formatDuration } from '@tiercache/core';
import type { ClusterConfig, NodeConfig } from '@tiercache/server/config';
import { AdminClient } from '@tiercache/transport/services';
import { checkHistory, type HistoryOp, type Violation } from '../checker/index.ts';
import { Random } from '../random.ts';
import { Audit, type Breach, type Checks } from './audit.ts';
import type { ClusterControl, ClusterPlan, RunFailure } from './control.ts';
import { Expiry } from './expiry.ts';
import { configure, type Features, GUEST, hasMembers, SETTINGS } from './layout.ts';
import { Loads } from './loads.ts';
import { Members } from './members.ts';
import { describeFault, type FaultCounts, Nemesis } from './nemesis.ts';
import { Network } from './network.ts';
import { Recorder, type Totals } from './recorder.ts';
import { Registers } from './registers.ts';
import { Rotas } from './rotas.ts';
import { SCATTERED_CACHE, Scattered } from './scattered.ts';
import { planStorms } from './storms.ts';
import { type Stall, Traffic } from './traffic.ts';
import { Transfers } from './transfers.ts';
import { inTime, PATIENCE_MS, rest } from './waiting.ts';
import type { Workload } from './workload.ts';

const WORKLOADS = [Registers, Loads, Expiry, Transfers, Rotas];

export interface ChaosOptions extends Features {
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
  readonly faults: Readonly<FaultCounts>;
  readonly activeFaults: readonly string[];
}

export interface ChaosReport extends Totals {
  readonly result: 'ok' | 'violation' | 'failure' | 'undecided' | 'interrupted';
  readonly seed: number;
  readonly elapsedMs: number;
  readonly faults: Readonly<FaultCounts>;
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
  readonly #members: Members;
  readonly #nemesis: Nemesis;
  readonly #traffic: Traffic;
  #phase: ChaosProgress['phase'] = 'starting';
  #startedAt: number | undefined;
  #endedAt: number | undefined;

  static async prepare(options: ChaosOptions): Promise<ChaosRun> {
    const recorder = new Recorder();
    const audit = new Audit();
    const kinds = options.scattered ? [...WORKLOADS, Scattered] : WORKLOADS;
    const workloads = kinds.map((Kind) => new Kind({ recorder, audit, leaseMs: SETTINGS.leaseMs }));
    return new ChaosRun(options, await configure(options, options.dataDir, workloads), workloads, recorder, audit);
  }

  private constructor(
    private readonly options: ChaosOptions,
    private readonly config: ClusterConfig,
    private readonly workloads: readonly Workload[],
    private readonly recorder: Recorder,
    private readonly audit: Audit,
  ) {
    this.#network = new Network(config, options);
    this.#cluster = options.makeCluster({
      config,
      viewOf: (id) => this.#network.viewOf(id),
      onFall: (id, how) => this.#fail(`${id} ${how} unexpectedly`, id),
    });
    this.#members = new Members(config, this.#givenUp.signal, (message, id) => this.#fail(message, id));
    this.#nemesis = new Nemesis(this.#cluster, this.#network, this.#members, options, (id, serving) =>
      this.#awaitServing(id, serving),
    );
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
      await this.#guarded(this.#setOut());
      if (!givenUp.aborted) await this.#weatherStorms();
      if (!givenUp.aborted) await this.#guarded(this.#finish());
    } catch (error) {
      if (!givenUp.aborted) throw error;
    } finally {
      this.#phase = 'stopping';
      await this.#traffic.close();
      this.#members.close();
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

  async #setOut(): Promise<void> {
    if (hasMembers(this.options)) await this.#cluster.end(GUEST, 'SIGTERM');
    if (this.options.scattered) await this.#members.awaitSettled();
    const [app] = this.#traffic.apps;
    for (const workload of this.workloads) if (app && !this.#givenUp.signal.aborted) await workload.prepare?.(app);
  }

  async #weatherStorms(): Promise<void> {
    const { seed, durationMs } = this.options;
    const givenUp = this.#givenUp.signal;
    const over = new AbortController();
    setMaxListeners(0, over.signal);
    this.#phase = 'running';
    this.#startedAt = performance.now();
    const nodes = [...this.config.nodes.values()];
    const targets = { nodes, routes: this.#network.routes, leaseMs: SETTINGS.leaseMs, features: this.options };
    const losses = this.options.scattered && this.#members.watchForLosses(over.signal);
    const storms = this.#guarded(this.#nemesis.run(planStorms(new Random(seed), targets), over.signal));
    const lanes = Promise.all(this.#traffic.start(durationMs, over.signal).map((lane) => this.#guarded(lane)));

    await rest(durationMs, givenUp);
    over.abort();
    this.#phase = 'healing';
    this.#endedAt = performance.now();
    await Promise.all([storms, losses]);
    if (await inTime(lanes, givenUp)) return;
    if (!givenUp.aborted) this.#fail('an operation outlived its timeout');
    // A write still under way must enter the history, since a read may have seen its value.
    await this.#traffic.close();
    await inTime(lanes, new AbortController().signal);
  }

  async #finish(): Promise<void> {
    const nodes = [...this.config.nodes.values()].filter(({ id }) => id !== GUEST);
    await Promise.all(nodes.map((node) => this.#awaitServing(node.id, this.#poll(node))));
    if (hasMembers(this.options)) await this.#members.awaitSettled();
    for (const workload of this.workloads) {
      if (this.#givenUp.signal.aborted) return;
      if (!(await workload.finish(this.#traffic.apps))) this.#fail('the healed cluster failed an operation');
    }
    if (this.options.scattered)
      this.audit.count('keys with two copies', await this.#members.awaitTwoCopies(SCATTERED_CACHE));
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
