import type { CacheNode } from '../cache/cache-node.ts';
import { checkContent } from '../limits.ts';
import type { WriteContent } from '../messages.ts';
import { refuseWrite, type WriteOutcome } from '../outcomes.ts';
import { type Ticket, UNDATED } from '../parent/tickets.ts';
import { type CallOptions, type Calls, CLOSED, type Done, finished, type Operation } from './calls.ts';

export interface Acknowledged {
  readonly type: 'written';
  readonly version: number;
  /** The L1 that it went through, where the route does not tell. */
  readonly via?: string | undefined;
}

/** Numbers a session's writes, and knows the lowest that is still unfinished (R11). */
export class Writer {
  private readonly unfinished = new Set<number>();
  private lastSeq = 0;
  private floor = 1;

  constructor(
    private readonly node: CacheNode,
    private readonly calls: Calls,
    readonly client: string,
  ) {}

  write(content: WriteContent, options: CallOptions, done: Done<Acknowledged>): Operation {
    const problem = this.calls.closed ? CLOSED : checkContent(content);
    return problem ? finished(done, problem) : this.commit(this.takeSeq(), content, options, done);
  }

  /** Sends a write under a number already taken, and retires that number when the call ends. */
  commit(seq: number, content: WriteContent, options: CallOptions, done: Done<Acknowledged>): Operation {
    const call = this.calls.begin<Acknowledged>(options, (result) => {
      this.retire(seq);
      done(result);
    });
    call.instead = (reason) => refuseWrite(call.ticket?.everSent ?? false, reason);
    if (this.calls.giveUpIfCutOff(call)) return call;
    call.ticket = this.send(seq, content, call.deadline, (outcome) => {
      if (outcome.type === 'written' || outcome.type === 'failure') call.finish(outcome);
    });
    return call;
  }

  send(seq: number, content: WriteContent, deadline: number, done: (outcome: WriteOutcome) => void): Ticket {
    const { client, floor } = this;
    const { critical, noWait, mutations, transaction, loadToken, invalidates, clears, quiet } = content;
    // Field by field, because a spread costs several times as much.
    const order = {
      client,
      seq,
      floor,
      since: UNDATED,
      retry: false,
      critical,
      noWait,
      mutations,
      transaction,
      loadToken,
      invalidates,
      clears,
      quiet,
    };
    return this.node.write(order, deadline, done);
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
    while (this.floor <= this.lastSeq && !this.unfinished.has(this.floor)) this.floor++;
  }
}
