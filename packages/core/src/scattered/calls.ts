import type { Context } from '../context.ts';
import { failure } from '../errors.ts';
import { MAX_TIMEOUT_MS } from '../limits.ts';
import { refuseWrite } from '../outcomes.ts';
import type { Ask, Verdict } from './messages.ts';
import type { Post } from './post.ts';
import type { Primary } from './primary.ts';

export type Question = Omit<Ask, 'id' | 'timeoutMs'>;

interface Call {
  readonly id: number;
  readonly question: Question;
  readonly deadline: number;
  readonly done: (verdict: Verdict) => void;
  sent: boolean;
  /** Whether it was put more than once, so that a refusal of one twin says nothing of the other. */
  twice: boolean;
  /** In `awakeMs`. */
  againAt: number;
}

/** What an L1 has asked of primaries, itself included. Each is put again, in order, until it has its verdict. */
export class Calls {
  /** Of the values in them. */
  bytes = 0;
  private readonly table = new Map<number, Call>();
  /** Members whose link was lost, and until when their calls wait, so that no new one passes those that were lost. */
  private readonly heldUntil = new Map<string, number>();
  private own: Primary | undefined;
  private lastId = 0;

  constructor(
    private readonly context: Context,
    private readonly post: Post,
  ) {}

  get size(): number {
    return this.table.size;
  }

  /** `done` may run before this returns. */
  add(question: Question, deadline: number, done: Call['done']): void {
    const call = { id: ++this.lastId, question, deadline, done, sent: false, twice: false, againAt: Infinity };
    this.table.set(call.id, call);
    this.bytes += question.edit?.data.length ?? 0;
    this.put(call);
  }

  /** `own` is absent while this node is not in the view. */
  onView(own: Primary | undefined): void {
    this.own = own;
    this.heldUntil.clear();
    for (const call of [...this.table.values()]) this.put(call);
  }

  onLost(id: string): void {
    if (!this.heldUntil.has(id)) this.heldUntil.set(id, this.context.awakeMs + this.context.settings.heartbeatMs);
  }

  onVerdict(verdict: Verdict): void {
    const call = this.table.get(verdict.id);
    if (!call) return;
    // This may answer the first sending, and then nothing stops the second. That one's verdict will be final.
    const isFinal = !call.twice || !call.question.edit || !verdict.refusal || verdict.retry;
    if (isFinal) this.finish(call, verdict);
  }

  tick(now: number): void {
    const { awakeMs } = this.context;
    const released = new Set<string | undefined>();
    for (const [id, until] of this.heldUntil) if (awakeMs >= until && this.heldUntil.delete(id)) released.add(id);
    for (const call of [...this.table.values()]) {
      if (now >= call.deadline) this.expire(call);
      else if (awakeMs >= call.againAt || released.has(this.primaryOf(call))) this.put(call);
    }
  }

  private primaryOf({ question }: Call): string | undefined {
    return this.own?.layout.primaryOf(question.segment);
  }

  private expire(call: Call): void {
    const { edit } = call.question;
    const primary = this.primaryOf(call);
    const cause = primary
      ? `got no answer in time from the key's primary, ${primary}, or its backup`
      : 'is not in the view';
    const reason = failure('UNAVAILABLE', `${this.context.self.id} ${cause}`);
    const mayApply = edit !== undefined && (call.sent || edit.retry);
    this.finish(call, { id: call.id, version: 0, refusal: refuseWrite(mayApply, reason) });
  }

  private put(call: Call): void {
    const { awakeMs, settings, counters, host, self } = this.context;
    const { id, question, deadline } = call;
    const primary = this.primaryOf(call);
    call.againAt = Infinity;
    if (primary === undefined || this.heldUntil.has(primary) || !this.table.has(id)) return;
    call.twice = call.sent;
    if (call.twice) counters.requestsResent++;
    call.sent = true;
    const edit = question.edit && call.twice ? { ...question.edit, retry: true } : question.edit;
    const timeoutMs = Math.min(MAX_TIMEOUT_MS, Math.max(0, Math.floor(0.9 * (deadline - host.now()))));
    const { segment, key, haveVersion } = question;
    const ask = { id, segment, key, timeoutMs, haveVersion, edit };
    if (primary === self.id) {
      this.own?.onAsk(self.id, ask);
    } else {
      call.againAt = awakeMs + settings.suspectAfterMs;
      this.post.to(primary, key.length + (edit?.data.length ?? 0)).asks.push(ask);
    }
  }

  private finish(call: Call, verdict: Verdict): void {
    if (!this.table.delete(call.id)) return;
    this.bytes -= call.question.edit?.data.length ?? 0;
    call.done(verdict);
  }
}
