/**
 * Shares the cluster's right to load a key among the callers in this process.
 *
 * A batch takes callers only until its loader starts. Otherwise:
 *   1. the loader reads a row;
 *   2. the row changes, and `invalidate` is acknowledged;
 *   3. a new caller joins, and gets the old row, though the database refuses to keep it.
 * A later caller opens the next batch, whose claim waits at the database for the first to be filled or beaten.
 */
import {
  type Cancellable,
  cacheOf,
  entryOf,
  type Key,
  type KeyPresent,
  type LoadLease,
  MAX_TIMEOUT_MS,
  nameOf,
  TiercacheError,
  type Value,
  type WriteAck,
} from '@tiercache/core';
import { asIs, type ClientNode } from '../client-node.ts';
import { mutationOf } from '../entries.ts';
import { hasCode } from '../errors.ts';
import type { EntryPlan } from '../options.ts';
import { Batch, loadedOutcome, type Outcome, obtained, outcomeOfError } from './batch.ts';
import type { LoadCall } from './call.ts';

/** A claim and its right outlast their first caller by this much, so that they outlast those who join it too. */
const SLACK_MS = 10_000;

const MAX_REASON_LENGTH = 200;

interface Claim {
  readonly batch: Batch;
  readonly failFast: boolean;
  /** A caller with a later deadline needs a claim of its own. */
  readonly lastDeadline: number;
  /** What a loader in this process threw while the claim waited, and how the database was told. */
  thrown?: { readonly reason: string; readonly error: unknown };
}

export class Claims {
  /** Those whose loader has not started. */
  private readonly open = new Map<Key, Set<Claim>>();

  constructor(private readonly node: ClientNode) {}

  wait(key: Key, call: LoadCall, failFast: boolean): Promise<Outcome> {
    const claims = this.open.get(key) ?? new Set();
    for (const claim of claims) {
      // A claim that the database is about to fail would deny a new call its own load.
      if (claim.thrown || claim.failFast !== failFast || claim.lastDeadline < call.deadline) continue;
      return call.wait(claim.batch);
    }
    const claim: Claim = { batch: new Batch(key), failFast, lastDeadline: call.deadline + SLACK_MS / 2 };
    this.open.set(key, claims.add(claim));
    claim.batch.claiming = true;
    claim.batch.onEnd(() => this.seal(claim));
    const outcome = call.wait(claim.batch);
    void this.pursue(claim, call);
    return outcome;
  }

  private async pursue(claim: Claim, { plan, runner, leftMs }: LoadCall): Promise<void> {
    const { batch, failFast } = claim;
    const timeoutMs = Math.min(MAX_TIMEOUT_MS, leftMs + SLACK_MS);
    const options = { dependsOn: plan.tags?.dependsOn ?? [], holdMs: timeoutMs, timeoutMs, failFast };
    runner.onClaimSent();
    try {
      const answer = await this.node
        .perform<LoadLease | KeyPresent>({}, (done): Cancellable => {
          const operation = this.node.session.requestLoadLease(batch.key, options, done);
          batch.onEnd(() => batch.claiming && operation.cancel());
          return operation;
        })
        .finally(() => {
          batch.claiming = false;
          runner.onClaimEnded();
        });
      if (answer.type === 'present') {
        batch.settle(answer);
        return;
      }
      let spent = false;
      batch.onEnd(() => spent || answer.abandon());
      runner.add({
        batch,
        onStart: () => this.seal(claim),
        onLoaded: (value, keep) => {
          spent = keep !== undefined;
          if (keep) void this.fill(batch, answer, value, keep, { timeoutMs, failFast: true });
          else batch.settle(loadedOutcome(value));
        },
        onFailed: (error) => {
          spent = true;
          this.abandon(batch, answer, error);
        },
      });
    } catch (error) {
      batch.settle(outcomeOfClaim(error, claim));
    }
  }

  /** Whatever becomes of the fill, the callers get a value, unless their options are at fault. */
  private async fill(
    batch: Batch,
    right: LoadLease,
    value: Value,
    keep: EntryPlan,
    options: { timeoutMs: number; failFast: boolean },
  ): Promise<void> {
    const { node } = this;
    const loaded = loadedOutcome(value);
    batch.loaded = loaded;
    try {
      const mutation = mutationOf(batch.key, value, keep);
      const { version } = await node.perform<WriteAck>({}, (done) => right.fill(mutation, options, done));
      batch.settle(obtained({ entry: entryOf(value, version), source: 'loader', stale: false }));
    } catch (error) {
      if (error instanceof TiercacheError && error.reason === 'not-offered') {
        batch.settle({ type: 'refused', error });
        return;
      }
      const beaten = hasCode(error, 'CONFLICT') && !batch.ended;
      const plan = { ...options, critical: true, minVersion: 0, staleIfError: false, signal: undefined };
      const current = beaten
        ? await Promise.resolve(node.read(cacheOf(batch.key), nameOf(batch.key), plan, asIs)).catch(() => undefined)
        : undefined;
      batch.settle(current && current.entry.kind !== 'missing' ? obtained(current) : loaded);
    }
  }

  private abandon(batch: Batch, right: LoadLease, error: unknown): void {
    const reason = describe(error);
    for (const waiting of this.open.get(batch.key) ?? []) waiting.thrown = { reason, error };
    right.abandon(reason);
    batch.settle({ type: 'failed', error });
  }

  private seal(claim: Claim): void {
    const claims = this.open.get(claim.batch.key);
    if (claims?.delete(claim) && claims.size === 0) this.open.delete(claim.batch.key);
  }
}

function outcomeOfClaim(error: unknown, { thrown }: Claim): Outcome {
  if (!(error instanceof TiercacheError && error.reason === 'loader-failed')) return outcomeOfError(error);
  return {
    type: 'failed',
    error: thrown && error.detail === thrown.reason ? thrown.error : error,
  };
}

/** Short, and unchanged by a trip through UTF-8. */
function describe(error: unknown): string {
  const text = error instanceof Error ? error.message : error;
  return typeof text === 'string' ? Buffer.from(text.slice(0, MAX_REASON_LENGTH)).toString() : 'it gave no message';
}
