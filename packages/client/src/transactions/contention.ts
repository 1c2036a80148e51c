import type { Key } from '@tiercache/core';

const FIRST_WINDOW_MS = 4;
const MAX_WINDOW_MS = 250;
const HALF_LIFE_MS = 125;
/** After this many commits of a key in quick succession, the client leaves room for a rival once. */
const LONGEST_STREAK = 64;
/** How much room it leaves at most, as a multiple of the time that a commit takes. */
const ROOM_COMMITS = 8;
const MAX_KEYS = 1024;

class KeyHistory {
  /** The window as of the last conflict. */
  windowMs = 0;
  conflictAt = 0;
  committedAt = -Infinity;
  streak = 0;
  roomMs = 0;
}

/**
 * Decides for how long one client's transactions pause before they read a key that others want too. A pause is random
 * within a window.
 *
 * Backing off only after a conflict is unfair: the winner starts its next transaction at once, and commits again before
 * any loser can read and commit. So the window belongs to the key, and first attempts pause within it just as retries
 * do. It doubles with each conflict and shrinks with time. A client with a narrow window tries more often, conflicts
 * more often, and so comes to have the same window as its rivals.
 *
 * A client that always wins would never learn of its rivals, so it also pauses once after each long streak of commits.
 */
export class Contention {
  /** The oldest first. */
  private readonly histories = new Map<Key, KeyHistory>();

  constructor(private readonly now: () => number) {}

  /** The window for a first attempt that is about to read the key, or 0 if it need not pause. */
  takeWindowMs(key: Key): number {
    const history = this.histories.get(key);
    if (!history) return 0;
    const windowMs = Math.max(history.roomMs, this.windowOf(history));
    history.roomMs = 0;
    return windowMs;
  }

  /** Takes the keys that the attempt read, and returns the window for its retry. */
  onConflict(keys: readonly Key[]): number {
    let widest = FIRST_WINDOW_MS;
    for (const key of keys) {
      const history = this.historyOf(key);
      history.windowMs = Math.min(MAX_WINDOW_MS, Math.max(FIRST_WINDOW_MS, 2 * this.windowOf(history)));
      history.conflictAt = this.now();
      history.streak = 0;
      widest = Math.max(widest, history.windowMs);
    }
    return widest;
  }

  onCommit(keys: readonly Key[], commitMs: number): void {
    const now = this.now();
    const roomMs = ROOM_COMMITS * commitMs;
    for (const key of keys) {
      const history = this.historyOf(key);
      history.streak = now - history.committedAt <= roomMs ? history.streak + 1 : 1;
      history.committedAt = now;
      if (history.streak % LONGEST_STREAK === 0) history.roomMs = Math.min(MAX_WINDOW_MS, roomMs);
    }
  }

  private windowOf({ windowMs, conflictAt }: KeyHistory): number {
    const ms = windowMs * 0.5 ** ((this.now() - conflictAt) / HALF_LIFE_MS);
    return ms >= 1 ? ms : 0;
  }

  private historyOf(key: Key): KeyHistory {
    const history = this.histories.get(key) ?? new KeyHistory();
    this.histories.set(key, history);
    if (this.histories.size > MAX_KEYS) this.histories.delete(this.histories.keys().next().value as Key);
    return history;
  }
}
