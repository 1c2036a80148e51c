import type { Context } from '../context.ts';

/** The window's limits, and how far small replies and updates may exceed it, all in chunks. */
const MIN_WINDOW = 4;
const MAX_WINDOW = 64;
const SMALL_ALLOWANCE = 4;
const UPDATE_ALLOWANCE = 8;

/** A message is small up to this share of a chunk. */
const SMALL_SHARE = 1 / 16;

/** Each message is counted with this share of a chunk for its header, which is 64 bytes by default. */
const HEADER_SHARE = 1 / 1024;

/** The window holds what the link carries in this share of `suspectAfter`. */
const DELAY_SHARE = 1 / 8;

interface UnacknowledgedChunk {
  /** The bytes of the chunk, and of the messages since the previous chunk. */
  readonly bytes: number;
  /** All the bytes that were in flight once the chunk had been sent. */
  readonly inFlight: number;
  readonly sentAt: number;
}

/**
 * Limits the data in flight in one direction of a link, so that a heartbeat or a grant never queues behind much (R25).
 *
 * The buffers of HTTP/2 and of the kernel accept megabytes, so only the peer can tell what has arrived. It acknowledges
 * each chunk, and so everything before that chunk. When whole messages add up to the size of a chunk, an empty chunk
 * follows them to get such an acknowledgement. The window starts small, and follows the speed that these show.
 */
export class Pacer {
  private readonly unacknowledged: UnacknowledgedChunk[] = [];
  private readonly chunkBytes: number;
  private readonly headerBytes: number;
  private window: number;
  private inFlight = 0;
  private sinceLastChunk = 0;

  constructor(
    private readonly context: Context,
    private readonly suspectAfterMs: number,
    private readonly sendEmptyChunk: () => void,
  ) {
    this.chunkBytes = context.bounds.chunkBytes;
    this.headerBytes = Math.floor(this.chunkBytes * HEADER_SHARE);
    this.window = MIN_WINDOW * this.chunkBytes;
  }

  get hasRoom(): boolean {
    return this.inFlight < this.window;
  }

  /** Whether a message may go whole and at once. Small ones may exceed the window, which chunks keep full. */
  admits(bytes: number): boolean {
    if (this.hasRoom) return bytes <= this.chunkBytes;
    return bytes <= this.chunkBytes * SMALL_SHARE && this.inFlight < this.window + SMALL_ALLOWANCE * this.chunkBytes;
  }

  /** An update cannot wait or travel in chunks, because no grant may overtake it. It therefore gets more room. */
  admitsUpdate(bytes: number): boolean {
    return this.inFlight + bytes <= this.window + UPDATE_ALLOWANCE * this.chunkBytes;
  }

  onMessageSent(bytes: number): void {
    this.inFlight += bytes + this.headerBytes;
    this.sinceLastChunk += bytes + this.headerBytes;
    if (this.sinceLastChunk < this.chunkBytes) return;
    this.sendEmptyChunk();
    this.onChunkSent(0);
  }

  onChunkSent(bytes: number): void {
    this.inFlight += bytes;
    const sentAt = this.context.host.now();
    this.unacknowledged.push({ bytes: bytes + this.sinceLastChunk, inFlight: this.inFlight, sentAt });
    this.sinceLastChunk = 0;
  }

  /** Returns false if no chunk was unacknowledged, which means that the peer broke the protocol. */
  onAcknowledged(): boolean {
    const chunk = this.unacknowledged.shift();
    if (!chunk) return false;
    this.inFlight -= chunk.bytes;
    const headroom = (this.suspectAfterMs * DELAY_SHARE) / Math.max(1, this.context.host.now() - chunk.sentAt);
    const supported = chunk.inFlight * Math.min(2, headroom);
    // A quick answer to little data does not show that the link is slow, so only a late answer shrinks the window.
    const window = headroom < 1 ? Math.min(this.window, supported) : Math.max(this.window, supported);
    this.window = Math.max(MIN_WINDOW * this.chunkBytes, Math.min(MAX_WINDOW * this.chunkBytes, window));
    return true;
  }
}
