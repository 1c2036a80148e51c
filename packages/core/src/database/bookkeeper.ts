import type { Context } from '../context.ts';
import { failure } from '../errors.ts';
import type { Ledger, Storage } from '../storage.ts';

export const NO_VERSION = failure(
  'STORE_FAILED',
  'the database has no version to give out until it has saved its ledger',
);

/**
 * Keeps the ledger ahead of what the database promises: a version is given out only below the saved ceiling (R1),
 * and a lease is granted only once its length is saved (R10).
 */
export class Bookkeeper {
  /** The latest version given out, or skipped by a restart. */
  version: number;
  /** No write dated before this version can be told from a retry whose receipt has expired (R11). */
  horizon: number;
  /** See `Ledger`. */
  roll: string | undefined;
  /** Every version of an earlier run is at most this. */
  readonly firstVersion: number;
  /** Whether this run's ledger has been saved, so that leases may be granted. */
  open = false;
  private readonly timeOffset: number;
  private saved: Ledger;
  private saving = false;
  /** Commits that wait for the save in flight. */
  private readonly starved: ((version: number | undefined) => void)[] = [];
  private retryAt = -Infinity;
  private onClosed: (() => void) | undefined;
  /** The previous run's leases may last until `earlierLeasesEnd`, with holders that nobody remembers. */
  private readonly earlierLeaseMs: number;
  private readonly earlierLeasesEnd: number;

  constructor(
    private readonly context: Context,
    private readonly storage: Storage,
    ledger: Ledger,
    wallClockMs: number,
    private readonly onOpen: () => void,
  ) {
    this.saved = ledger;
    this.version = this.firstVersion = ledger.versionCeiling;
    this.timeOffset = wallClockMs - context.host.now();
    this.horizon = ledger.horizon;
    this.roll = ledger.roll;
    this.earlierLeaseMs = ledger.leaseMs;
    this.earlierLeasesEnd = context.host.now() + ledger.leaseMs;
  }

  /** The time of day at the start, carried on by the monotonic clock (R14). */
  clusterTime(now = this.context.host.now()): number {
    return now + this.timeOffset;
  }

  /** When an entry made at `time` with this life expires. */
  expiryAfter(ttlMs: number | undefined, time = this.clusterTime()): number | undefined {
    return ttlMs === undefined ? undefined : Math.ceil(time + ttlMs);
  }

  get hasSavedRoll(): boolean {
    return this.saved.roll === this.roll;
  }

  keepRoll(roll: string): void {
    this.roll = roll;
    this.tick(this.context.host.now());
  }

  knowsEveryHolder(now: number): boolean {
    return now >= this.earlierLeasesEnd;
  }

  /** `undefined` while the reserved versions are used up. */
  takeVersion(): number | undefined {
    if (this.version >= this.saved.versionCeiling) return undefined;
    if (this.saved.versionCeiling - ++this.version <= this.context.bounds.versionBlock / 2)
      this.tick(this.context.host.now());
    return this.version;
  }

  /** If the reserved versions are used up, tries at once to reserve more, and gives `undefined` only if that fails. */
  awaitVersion(done: (version: number | undefined) => void): void {
    const version = this.takeVersion();
    if (version !== undefined || this.onClosed) {
      done(version);
      return;
    }
    this.starved.push(done);
    this.retryAt = -Infinity;
    this.tick(this.context.host.now());
  }

  /** Records that no lease of this run is left, which spares the next run its wait. */
  close(done: () => void): void {
    this.onClosed = done;
    this.retryAt = -Infinity;
    this.tick(this.context.host.now());
  }

  tick(now: number): void {
    if (this.saving || now < this.retryAt) return;
    const { host, settings } = this.context;
    const wanted = this.wanted(now);
    const { saved, onClosed } = this;
    const same = (field: keyof Ledger) => wanted[field] === saved[field];
    if (!onClosed && same('versionCeiling') && same('leaseMs') && same('horizon') && same('roll')) return;

    this.saving = true;
    this.storage.save(wanted, (error) => {
      if (error) {
        this.context.reportStoreFailure(error);
        this.retryAt = host.now() + settings.suspectAfterMs;
      } else {
        this.saved = wanted;
      }
      // The last save leaves `saving` set, so that none follows it.
      this.saving = onClosed !== undefined;
      if (onClosed) {
        onClosed();
      } else if (this.onClosed) {
        this.close(this.onClosed);
      } else if (!error && !this.open) {
        this.open = true;
        this.onOpen();
      }
      for (const done of this.starved.splice(0)) {
        if (error) done(undefined);
        else this.awaitVersion(done);
      }
    });
  }

  private wanted(now: number): Ledger {
    const { bounds, settings } = this.context;
    const reserved = this.saved.versionCeiling - this.version;
    const ownLeaseMs = this.onClosed ? 0 : settings.leaseMs;
    return {
      versionCeiling: this.version + (reserved > bounds.versionBlock / 2 ? reserved : bounds.versionBlock),
      leaseMs: Math.max(ownLeaseMs, this.knowsEveryHolder(now) ? 0 : this.earlierLeaseMs),
      horizon: this.horizon,
      ...(this.roll !== undefined && { roll: this.roll }),
    };
  }
}
