/** A number that a session has taken. The unfinished ones form a list in rising order. */
export interface SequenceNumber {
  readonly seq: number;
  previous: SequenceNumber | undefined;
  next: SequenceNumber | undefined;
}

/** Hands out a session's sequence numbers, and knows the lowest that is unfinished. Every step takes constant time. */
export class SequenceNumbers {
  private lastSeq = 0;
  private first: SequenceNumber | undefined = undefined;
  private last: SequenceNumber | undefined = undefined;

  get lowWatermark(): number {
    return this.first ? this.first.seq : this.lastSeq + 1;
  }

  take(): SequenceNumber {
    const taken: SequenceNumber = { seq: ++this.lastSeq, previous: this.last, next: undefined };
    if (this.last) this.last.next = taken;
    else this.first = taken;
    this.last = taken;
    return taken;
  }

  /** Does nothing if the number is retired already. */
  retire(number: SequenceNumber): void {
    const { previous, next } = number;
    if (!previous && this.first !== number) return;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    number.previous = number.next = undefined;
  }
}
