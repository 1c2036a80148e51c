import { formatDuration, nameOf, quote, TiercacheError } from '@tiercache/core';
import type { ClientNode } from '../client-node.ts';
import type { LoadPlan } from '../options.ts';
import { abortedError, onAbort } from '../signals.ts';
import type { BatchLoader } from '../types.ts';
import type { Batch, Outcome } from './batch.ts';
import { Runner } from './runner.ts';

/** The part of its timeout that a call with a fallback spends on a silent cluster. The rest is the loader's. */
const CLUSTER_SHARE = 0.5;

/** One call of `getOrLoad` or `getOrLoadMany` that missed the near cache: its deadline, its signal and its waits. */
export class LoadCall {
  readonly deadline: number;
  readonly runner: Runner;
  private readonly waits = new Map<(outcome: Outcome) => void, Batch>();
  private readonly unlisten: () => void;
  private timer: NodeJS.Timeout | undefined;
  private probeTimer: NodeJS.Timeout | undefined;
  private expired = false;
  private refusal: Outcome | undefined;

  constructor(
    private readonly node: ClientNode,
    loader: BatchLoader<unknown>,
    readonly plan: LoadPlan,
  ) {
    this.deadline = node.now() + plan.timeoutMs;
    this.runner = new Runner(loader, plan);
    this.unlisten = onAbort(plan.signal, () => this.withdraw(abortedError(plan.signal)));
    node.loads.add(this);
  }

  get leftMs(): number {
    return Math.max(1, Math.ceil(this.deadline - this.node.now()));
  }

  /** How long the next step may wait for the cluster. */
  get patienceMs(): number {
    return this.plan.fallback ? Math.ceil(this.leftMs * CLUSTER_SHARE) : this.leftMs;
  }

  /** Why the call may take no further step for a key, if so. */
  interruption(key: string): Outcome | undefined {
    if (this.refusal) return this.refusal;
    return this.expired || this.node.now() >= this.deadline ? this.timeout(key) : undefined;
  }

  wait(batch: Batch): Promise<Outcome> {
    this.timer ??= setTimeout(() => this.onDeadline(), this.leftMs);
    if (batch.claiming && this.plan.fallback) {
      this.probeTimer ??= setTimeout(() => this.probe(this.patienceMs / 2), this.patienceMs / 2);
    }
    return new Promise((resolve) => {
      const waiter = (outcome: Outcome) => {
        this.waits.delete(waiter);
        resolve(outcome);
      };
      this.waits.set(waiter, batch);
      batch.join(waiter);
    });
  }

  /** The caller wants no result. A load that has started runs on until the deadline: other clients may wait for it. */
  withdraw(error: unknown): void {
    if (this.refusal) return;
    this.refusal = { type: 'refused', error };
    for (const [waiter, batch] of [...this.waits]) {
      if (batch.started) void this.wait(batch).then(() => this.end());
      batch.leave(waiter, this.refusal);
    }
  }

  /** Leaves every batch. Those that others wait for go on, with this call's loader if they were opened with it. */
  stop(error: unknown): void {
    this.refusal ??= { type: 'refused', error };
    for (const [waiter, batch] of this.waits) batch.leave(waiter, this.refusal);
    this.end();
  }

  end(): void {
    if (this.waits.size > 0) return;
    clearTimeout(this.timer);
    clearTimeout(this.probeTimer);
    this.unlisten();
    this.node.loads.delete(this);
  }

  private onDeadline(): void {
    this.expired = true;
    for (const [waiter, batch] of this.waits) batch.leave(waiter, batch.loaded ?? this.timeout(batch.key));
  }

  /**
   * A claim is silent both while another process loads and when the cluster has just died, and a short timeout ends
   * before the leaf counts as cut off. An echo from the database tells the two apart.
   */
  private probe(timeoutMs: number): void {
    if (![...this.waits.values()].some(({ claiming }) => claiming)) return;
    this.node.sync({ timeoutMs: Math.ceil(timeoutMs), signal: undefined }).catch((error: unknown) => {
      for (const [waiter, batch] of this.waits) if (batch.claiming) batch.leave(waiter, { type: 'unreachable', error });
    });
  }

  private timeout(key: string): Outcome {
    const message = `${quote(nameOf(key))} was not loaded within ${formatDuration(this.plan.timeoutMs)}`;
    return { type: 'failed', error: new TiercacheError('UNAVAILABLE', message) };
  }
}
