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
  /** Whom it was last put to. */
  primary: string | undefined;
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
    const call = { id: ++this.lastId, question, deadline, done, primary: undefined, twice: false, againAt: Infinity };
    this.table.set(call.id, call);
    this.bytes += question.edit?.data.length ?? 0;
    this.put(call);
  }

  /** `own` is absent while this node is not in the view. */
  onView(own: Primary | undefined): void {
    this.own = own;
    for (const call of [...this.table.values()]) this.put(call);
  }

  onLost(id: string): void {
    const againAt = this.context.awakeMs + this.context.settings.heartbeatMs;
    for (const call of this.table.values()) if (call.primary === id) call.againAt = Math.min(call.againAt, againAt);
  }

  onVerdict(verdict: Verdict): void {
    const call = this.table.get(verdict.id);
    if (!call) return;
    const { refusal, version } = verdict;
    // This may answer the first sending, and then nothing stops the second. That one's verdict will be final.
    const isFinal = !call.twice || !call.question.edit || (refusal === undefined && version > 0) || verdict.retry;
    if (isFinal) this.finish(call, verdict);
  }

  tick(now: number): void {
    const { awakeMs, self } = this.context;
    for (const call of [...this.table.values()]) {
      if (now >= call.deadline) {
        const { id, primary, question } = call;
        const cause = primary
          ? `got no answer in time from the key's primary, ${primary}, or its backup`
          : 'is not in the view';
        const mayApply = question.edit !== undefined && (primary !== undefined || question.edit.retry);
        this.finish(call, {
          id,
          version: 0,
          refusal: refuseWrite(mayApply, failure('UNAVAILABLE', `${self.id} ${cause}`)),
        });
      } else if (awakeMs >= call.againAt) {
        this.put(call);
      }
    }
  }

  private put(call: Call): void {
    const { awakeMs, settings, counters, host, self } = this.context;
    const { id, question, deadline } = call;
    call.againAt = Infinity;
    if (!this.own || !this.table.has(id)) return;
    call.twice = call.primary !== undefined;
    if (call.twice) counters.requestsResent++;
    call.primary = this.own.layout.primaryOf(question.segment);
    const edit = question.edit && call.twice ? { ...question.edit, retry: true } : question.edit;
    const timeoutMs = Math.min(MAX_TIMEOUT_MS, Math.max(0, Math.floor(0.9 * (deadline - host.now()))));
    const ask = { ...question, id, timeoutMs, edit };
    if (call.primary === self.id) {
      this.own.onAsk(self.id, ask);
    } else {
      call.againAt = awakeMs + settings.suspectAfterMs;
      this.post.to(call.primary, question.key.length + (edit?.data.length ?? 0)).asks.push(ask);
    }
  }

  private finish(call: Call, verdict: Verdict): void {
    if (!this.table.delete(call.id)) return;
    this.bytes -= call.question.edit?.data.length ?? 0;
    call.done(verdict);
  }
}
