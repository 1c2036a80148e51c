import { endOf, type HistoryOp, isOkWrite } from '../../history.ts';
import type { LowerBoundRule, Observation } from '../observation.ts';
import { RunningMaximum } from '../running-maximum.ts';

/** Each client's completed syncs, which bear on every key. */
export class CompletedSyncs {
  private readonly byClient = new Map<HistoryOp['client'], RunningMaximum<HistoryOp>>();

  constructor(ops: readonly HistoryOp[]) {
    for (const sync of ops.filter((op) => op.outcome === 'ok').sort((a, b) => endOf(a) - endOf(b))) {
      const syncs = this.byClient.get(sync.client) ?? new RunningMaximum();
      this.byClient.set(sync.client, syncs);
      syncs.add(endOf(sync), sync.start, sync);
    }
  }

  before(op: HistoryOp): HistoryOp | undefined {
    return this.byClient.get(op.client)?.highestBefore(op.start);
  }
}

/** R9, on which G5 rests: after a sync, a client reads every write that had ended before the sync started. */
export class SyncRule implements LowerBoundRule {
  readonly guarantee = 'G5';
  readonly olderThan = "a write that had ended before its client's sync started";
  private readonly acknowledged = new RunningMaximum<Observation>();

  constructor(private readonly syncs: CompletedSyncs) {}

  see(observation: Observation, end: number): void {
    if (isOkWrite(observation.op)) this.acknowledged.add(end, observation.position, observation);
  }

  lowerBound(read: HistoryOp): Observation | undefined {
    const sync = this.syncs.before(read);
    const write = sync && this.acknowledged.highestBefore(sync.start);
    return write && { op: write.op, position: write.position, commit: write.commit, because: [sync] };
  }
}
