/**
 * Answers "which item was the highest before this time?" by binary search. Items must be added in order of time. An
 * item that is no higher than an earlier one is dropped, so both the times and the heights are sorted.
 */
export class RunningMaximum<T> {
  private readonly times: number[] = [];
  private readonly heights: number[] = [];
  private readonly items: T[] = [];

  add(time: number, height: number, item: T): void {
    if (height <= (this.heights.at(-1) ?? -Infinity)) return;
    this.times.push(time);
    this.heights.push(height);
    this.items.push(item);
  }

  /** The comparison is strict, because events with equal times may have happened in either order. */
  highestBefore(time: number): T | undefined {
    const count = countBelow(this.times, time);
    return count > 0 ? this.items[count - 1] : undefined;
  }

  firstToReach(height: number): T | undefined {
    return this.items[countBelow(this.heights, height)];
  }
}

export function countBelow(ascending: readonly number[], limit: number): number {
  let low = 0;
  let high = ascending.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((ascending[middle] ?? Infinity) < limit) low = middle + 1;
    else high = middle;
  }
  return low;
}
