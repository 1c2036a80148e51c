import type { CacheNode } from '../cache/cache-node.ts';
import { checkContent } from '../limits.ts';
import type { WriteContent } from '../messages.ts';
import { refuseWrite, type WriteOutcome } from '../outcomes.ts';
import { NO_BASE_VERSION, type PendingRequest } from '../parent/pending-request.ts';
import { type Calls, type Cancellable, CLOSED, type Done, finished, type SessionCallOptions } from './calls.ts';

export interface WriteAck {
  readonly type: 'written';
  readonly version: number;
  /** The id of the L1 that the write went through, if the node's path to the database does not determine it. */
  readonly via?: string | undefined;
  /** What the write's edit returned, such as the new number of an increment. */
  readonly result?: string | undefined;
}

/**
 * Gives each of a session's writes a sequence number, by which the database recognises a retry. Each write also carries
 * the low watermark, the lowest number that is still unfinished, so that the database can drop older receipts (R11).
 */
export class WriteSequencer {
  private readonly unfinished = new Set<number>();
  private lastSeq = 0;
  private lowWatermark = 1;

  constructor(
    private readonly node: CacheNode,
    private readonly calls: Calls,
    readonly client: string,
  ) {}

  write(content: WriteContent, options: SessionCallOptions, done: Done<WriteAck>): Cancellable {
    const problem = this.calls.closed ? CLOSED : checkContent(content);
    return problem ? finished(done, problem) : this.commit(this.takeSeq(), content, options, done);
  }

  /** Sends a write under a number already taken, and retires that number when the call ends. */
  commit(seq: number, content: WriteContent, options: SessionCallOptions, done: Done<WriteAck>): Cancellable {
    const call = this.calls.begin<WriteAck>(options, (result) => {
      this.retire(seq);
      done(result);
    });
    call.fallback = (reason) => refuseWrite(call.request?.wasSent ?? false, reason);
    if (this.calls.giveUpIfCutOff(call)) return call;
    call.request = this.send(seq, content, call.deadline, (outcome) => {
      if (outcome.type === 'written' || outcome.type === 'failure') call.finish(outcome);
    });
    return call;
  }

  send(seq: number, content: WriteContent, deadline: number, done: (outcome: WriteOutcome) => void): PendingRequest {
    const { client, lowWatermark } = this;
    const { critical, noWait, operation } = content;
    const write = {
      client,
      seq,
      lowWatermark,
      baseVersion: NO_BASE_VERSION,
      retry: false,
      critical,
      noWait,
      operation,
    };
    return this.node.write(write, deadline, done);
  }

  takeSeq(): number {
    this.unfinished.add(++this.lastSeq);
    return this.lastSeq;
  }

  isUnfinished(seq: number): boolean {
    return this.unfinished.has(seq);
  }

  retire(seq: number): void {
    this.unfinished.delete(seq);
    while (this.lowWatermark <= this.lastSeq && !this.unfinished.has(this.lowWatermark)) this.lowWatermark++;
  }
}
