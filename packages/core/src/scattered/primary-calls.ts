import type { Context } from '../context.ts';
import { failure } from '../errors.ts';
import { MAX_TIMEOUT_MS } from '../limits.ts';
import { refuseWrite } from '../outcomes.ts';
import type { PrimaryRequest, PrimaryResponse } from './messages.ts';
import type { Outbox } from './outbox.ts';
import type { Primary } from './primary.ts';

export type CallContent = Omit<PrimaryRequest, 'id' | 'timeoutMs'>;

interface Call {
  readonly id: number;
  readonly content: CallContent;
  readonly deadline: number;
  readonly done: (response: PrimaryResponse) => void;
  wasSent: boolean;
  /** Whether the call was sent more than once. The refusal of one attempt then says nothing about the others. */
  mayHaveDuplicate: boolean;
  /** When to send the call again if it is still unanswered, in `awakeMs`. */
  resendAt: number;
}

/**
 * The origin's unanswered requests to primaries, including the primary in this same node. A call is sent again when the
 * view changes, when its link is lost, and when it has gone unanswered for `suspectAfter`, until it gets a response or
 * reaches its deadline. Calls are resent in their original order, and a resent write is marked as a retry.
 */
export class PrimaryCalls {
  /** The total size of the values in the unanswered writes. */
  bytes = 0;
  private readonly calls = new Map<number, Call>();
  /**
   * For each member whose link was lost, the `awakeMs` until which no call is sent to it. All its calls are then sent
   * in order, so that a new call cannot overtake one that was lost with the link.
   */
  private readonly pausedUntil = new Map<string, number>();
  private localPrimary: Primary | undefined;
  private lastId = 0;

  constructor(
    private readonly context: Context,
    private readonly outbox: Outbox,
  ) {}

  get size(): number {
    return this.calls.size;
  }

  /** `done` may run before this returns. */
  add(content: CallContent, deadline: number, done: Call['done']): void {
    const call: Call = {
      id: ++this.lastId,
      content,
      deadline,
      done,
      wasSent: false,
      mayHaveDuplicate: false,
      resendAt: Infinity,
    };
    this.calls.set(call.id, call);
    this.bytes += content.write?.data.length ?? 0;
    this.send(call);
  }

  /** `localPrimary` is absent while this node is not in the view. Calls then wait for a later view. */
  onView(localPrimary: Primary | undefined): void {
    this.localPrimary = localPrimary;
    this.pausedUntil.clear();
    for (const call of [...this.calls.values()]) this.send(call);
  }

  onLinkLost(id: string): void {
    if (!this.pausedUntil.has(id)) this.pausedUntil.set(id, this.context.awakeMs + this.context.settings.heartbeatMs);
  }

  onResponse(response: PrimaryResponse): void {
    const call = this.calls.get(response.id);
    if (!call) return;
    // A refusal that is not marked `retry` answers the first attempt of a write. The duplicate could still be applied,
    // so the caller must not be told that the write failed. The response to the duplicate will be final.
    const isFinal = !call.mayHaveDuplicate || !call.content.write || !response.refusal || response.retry;
    if (isFinal) this.finish(call, response);
  }

  tick(now: number): void {
    const { awakeMs } = this.context;
    const resumed = new Set<string | undefined>();
    for (const [id, until] of this.pausedUntil) if (awakeMs >= until && this.pausedUntil.delete(id)) resumed.add(id);
    for (const call of [...this.calls.values()]) {
      if (now >= call.deadline) this.expire(call);
      else if (awakeMs >= call.resendAt || resumed.has(this.primaryOf(call))) this.send(call);
    }
  }

  private primaryOf({ content }: Call): string | undefined {
    return this.localPrimary?.layout.primaryOf(content.segment);
  }

  private expire(call: Call): void {
    const { write } = call.content;
    const primary = this.primaryOf(call);
    const cause = primary
      ? `got no answer in time from the key's primary, ${primary}, or from its replica`
      : 'is not a member of the current view, so it cannot serve scattered caches';
    const reason = failure('UNAVAILABLE', `${this.context.self.id} ${cause}`);
    const mayApply = write !== undefined && (call.wasSent || write.retry);
    this.finish(call, { id: call.id, version: 0, refusal: refuseWrite(mayApply, reason) });
  }

  private send(call: Call): void {
    const { awakeMs, settings, counters, host, self } = this.context;
    const { id, content, deadline } = call;
    const primary = this.primaryOf(call);
    call.resendAt = Infinity;
    if (primary === undefined || this.pausedUntil.has(primary) || !this.calls.has(id)) return;
    call.mayHaveDuplicate = call.wasSent;
    if (call.mayHaveDuplicate) counters.requestsResent++;
    call.wasSent = true;
    const write = content.write && call.mayHaveDuplicate ? { ...content.write, retry: true } : content.write;
    // The primary gets less time than is left, so that its refusal can arrive before the deadline here.
    const timeoutMs = Math.min(MAX_TIMEOUT_MS, Math.max(0, Math.floor(0.9 * (deadline - host.now()))));
    const { segment, key, haveVersion } = content;
    const request: PrimaryRequest = { id, segment, key, timeoutMs, haveVersion, write };
    if (primary === self.id) {
      this.localPrimary?.onRequest(self.id, request);
    } else {
      call.resendAt = awakeMs + settings.suspectAfterMs;
      this.outbox.batchFor(primary, key.length + (write?.data.length ?? 0)).requests.push(request);
    }
  }

  private finish(call: Call, response: PrimaryResponse): void {
    if (!this.calls.delete(call.id)) return;
    this.bytes -= call.content.write?.data.length ?? 0;
    call.done(response);
  }
}
