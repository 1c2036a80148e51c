import { assert, cacheOf, type Key, keyOf, nameOf, type Value } from '@tiercache/core';
import { asIs, type ClientNode, MUST_YIELD } from '../client-node.ts';
import { requireKey } from '../entries.ts';
import type { LoadPlan, ReadPlan } from '../options.ts';
import { readMany } from '../read-many.ts';
import type { BatchLoader, Loader } from '../types.ts';
import { Batch, loadedOutcome, type Obtained, type Outcome, obtained, outcomeOfError } from './batch.ts';
import { LoadCall } from './call.ts';
import { Claims } from './claims.ts';
import { OldValues } from './old-values.ts';
import { LOAD_WINDOW } from './runner.ts';

/** The way from a key to its value: read, claim, load; and what serves when one of those fails. */
export class Loads {
  private readonly claims: Claims;
  private readonly oldValues: OldValues;
  /** Each key's latest load without the cluster. */
  private readonly fallbacks = new Map<Key, Batch>();

  constructor(private readonly node: ClientNode) {
    this.claims = new Claims(node);
    this.oldValues = new OldValues(node);
  }

  /** A near-cache hit comes back with no promise. */
  one(cache: string, name: string, loader: Loader<unknown>, plan: LoadPlan): Obtained | Promise<Obtained> {
    const copy = this.node.hit(cache, name, 0);
    if (!copy || copy === MUST_YIELD || copy.entry.kind === 'missing')
      return this.miss(keyOf(cache, name), loader, plan);
    if (plan.staleIfError) this.oldValues.note(keyOf(cache, name), copy.entry);
    return this.node.nearResult(copy);
  }

  async many(keys: readonly Key[], loader: BatchLoader<unknown>, plan: LoadPlan): Promise<Obtained[]> {
    const distinct = [...new Set(keys)];
    for (const key of distinct) requireKey(key);
    const call = new LoadCall(this.node, loader, plan);
    try {
      const results = await this.resolveAll(distinct, call);
      return keys.map((key) => {
        const result = results.get(key);
        assert(result, 'every key of a load has a result');
        return result;
      });
    } catch (error) {
      call.withdraw(error);
      throw error;
    } finally {
      call.end();
    }
  }

  private async miss(key: Key, loader: Loader<unknown>, plan: LoadPlan): Promise<Obtained> {
    const call = new LoadCall(
      this.node,
      (names, context) => Promise.all(names.map((name) => loader(name, context))),
      plan,
    );
    try {
      return await this.resolve(key, call, await this.read(key, call, readPlanOf(call)));
    } finally {
      call.end();
    }
  }

  /** All the reads come first, so that a window's claims leave together and their rights reach the loader together. */
  private async resolveAll(keys: readonly Key[], call: LoadCall): Promise<Map<Key, Obtained>> {
    const plan = { ...readPlanOf(call), failFast: call.plan.fallback || call.plan.staleIfError };
    const reads = await readMany(this.node, keys, plan, async (key, step) => {
      const outcome = await this.read(key, call, step);
      if (outcome.type === 'refused') throw outcome.error;
      return { key, outcome };
    });

    const results = new Map<Key, Obtained>();
    const missing = reads.filter(({ key, outcome }) => {
      if (outcome.type === 'obtained') results.set(key, this.accept(key, call, outcome.obtained));
      return outcome.type !== 'obtained';
    });
    await new Promise<void>((resolve, reject) => {
      let unresolved = 0;
      // A window does not wait for the whole of the one before it, some of whose keys others may be loading.
      const advance = () => {
        if (unresolved === 0 && missing.length === 0) resolve();
        if (unresolved >= LOAD_WINDOW) return;
        for (const { key, outcome } of missing.splice(0, LOAD_WINDOW)) {
          unresolved++;
          this.resolve(key, call, outcome).then((result) => {
            results.set(key, result);
            unresolved--;
            advance();
          }, reject);
        }
      };
      advance();
    });
    return results;
  }

  private async resolve(key: Key, call: LoadCall, first: Outcome): Promise<Obtained> {
    const { staleIfError, fallback } = call.plan;
    for (let outcome = first; ; ) {
      switch (outcome.type) {
        case 'obtained':
          return this.accept(key, call, outcome.obtained);
        case 'missing':
          outcome = call.interruption(key) ?? (await this.claims.wait(key, call, this.hasWayOut(key, call)));
          break;
        case 'present':
          outcome = await this.read(key, call, { ...readPlanOf(call), minVersion: outcome.version });
          break;
        case 'unreachable':
        case 'failed': {
          const entry = staleIfError ? this.oldValues.find(key) : undefined;
          if (entry) return { entry, source: 'client', stale: true };
          if (outcome.type === 'failed' || !fallback) throw outcome.error;
          outcome = call.interruption(key) ?? (await this.fallBack(key, call));
          break;
        }
        case 'refused':
          throw outcome.error;
        default:
          outcome satisfies never;
      }
    }
  }

  private accept(key: Key, call: LoadCall, result: Obtained): Obtained {
    if (call.plan.staleIfError) this.oldValues.note(key, result.entry);
    return result;
  }

  private async read(key: Key, call: LoadCall, plan: ReadPlan): Promise<Outcome> {
    try {
      const found = await this.node.read(
        cacheOf(key),
        nameOf(key),
        { ...plan, failFast: this.hasWayOut(key, call) },
        asIs,
      );
      return found.entry.kind === 'missing' ? { type: 'missing' } : obtained(found);
    } catch (error) {
      return outcomeOfError(error);
    }
  }

  /** Whether the call can do better than to wait for a cluster that is out of reach. */
  private hasWayOut(key: Key, { plan }: LoadCall): boolean {
    return plan.fallback || (plan.staleIfError && this.oldValues.find(key) !== undefined);
  }

  /** As with a claim, a caller never joins a loader that has started: it shares the next run, which follows that one. */
  private fallBack(key: Key, call: LoadCall): Promise<Outcome> {
    const latest = this.fallbacks.get(key);
    if (latest && !latest.started) return call.wait(latest);
    const batch = new Batch(key);
    const outcome = call.wait(batch);
    this.fallbacks.set(key, batch);
    const job = {
      batch,
      onLoaded: (value: Value) => batch.settle(loadedOutcome(value)),
      onFailed: (error: unknown) => batch.settle({ type: 'failed', error }),
    };
    // A run that hangs may cost this caller half of its time, and no more.
    let timer: NodeJS.Timeout | undefined = setTimeout(start, call.patienceMs);
    function start(): void {
      if (timer) call.runner.add(job);
      clearTimeout(timer);
      timer = undefined;
    }
    batch.onEnd(() => {
      clearTimeout(timer);
      if (this.fallbacks.get(key) === batch) this.fallbacks.delete(key);
    });
    if (latest) latest.onEnd(start);
    else start();
    return outcome;
  }
}

function readPlanOf({ plan, patienceMs }: LoadCall): ReadPlan {
  return { critical: false, minVersion: 0, staleIfError: false, timeoutMs: patienceMs, signal: plan.signal };
}
