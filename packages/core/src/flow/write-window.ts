import { isCommit, type SendableRequest } from '../parent/pending-request.ts';
import type { Bounds } from '../settings.ts';
import { ExpiringFifo } from './expiring-fifo.ts';

/** The window is full once its writes hold this share of the node's `writeBytes`. */
const BYTES_SHARE = 1 / 8;

/**
 * Limits how many of a client's writes are unanswered, so that a burst waits in the client that made it (R25). The
 * waiting writes keep their order. They have never been sent, so one that reaches its deadline has definitely failed.
 */
export class WriteWindow {
  readonly waiting = new ExpiringFifo<SendableRequest>();
  private count = 0;
  private bytes = 0;

  constructor(private readonly bounds: Bounds) {}

  /** Returns whether the request may go on at once. Otherwise it waits here, and `next` returns it in its turn. */
  enter(request: SendableRequest): boolean {
    if (!needsSlot(request)) return true;
    const mayGo = this.waiting.size === 0 && this.hasRoom;
    if (mayGo) this.occupy(request);
    else this.waiting.push(request);
    return mayGo;
  }

  /** Frees the slot of a request that had gone on, and has now finished. */
  leave(request: SendableRequest): void {
    if (!needsSlot(request)) return;
    this.count--;
    this.bytes -= request.bytes;
  }

  /** Gives a slot to the write that has waited longest, if there is room. */
  next(): SendableRequest | undefined {
    if (this.waiting.size === 0 || !this.hasRoom) return undefined;
    const request = this.waiting.first as SendableRequest;
    this.waiting.removeFirst();
    this.occupy(request);
    return request;
  }

  private get hasRoom(): boolean {
    return this.count < this.bounds.writeWindow && this.bytes < this.bounds.writeBytes * BYTES_SHARE;
  }

  private occupy(request: SendableRequest): void {
    this.count++;
    this.bytes += request.bytes;
  }
}

/** The commit of a prepared transaction takes no slot, because the writes in the window may be waiting for its locks. */
function needsSlot({ write }: SendableRequest): boolean {
  return write !== undefined && !isCommit(write);
}
