import type { Grantor } from '../children/child-links.ts';
import type { Context } from '../context.ts';
import type { Peer } from '../messages.ts';
import type { Ledger, Storage } from '../storage.ts';

/**
 * Keeps the ledger ahead of what the database promises: a version is given out only below the saved ceiling (R1),
 * and a lease is granted only once its length is saved (R10).
 */
export class Bookkeeper implements Grantor {
  readonly route: readonly Peer[] = [];
  /** The latest version given out, or skipped by a restart. */
  version: number;
  /** No write dated before this version can be told from a retry whose receipt has expired (R11). */
  horizon: number;
  /** Whether this run's ledger has been saved, so that leases may be granted. */
  open = false;
  private saved: Ledger;
  private saving = false;
  private retryAt = -Infinity;
  private onClosed: (() => void) | undefined;
  /** The previous run's leases may last until `earlierLeasesEnd`, with holders that nobody remembers. */
  private readonly earlierLeaseMs: number;
  private readonly earlierLeasesEnd: number;

  constructor(
    private readonly context: Context,
    private readonly storage: Storage,
    ledger: Ledger,
    private readonly onOpen: () => void,
  ) {
    this.saved = ledger;
    this.version = ledger.versionCeiling;
    this.horizon = ledger.horizon;
    this.earlierLeaseMs = ledger.leaseMs;
    this.earlierLeasesEnd = context.host.now() + ledger.leaseMs;
  }

  leaseLeft(): number {
    return this.open ? Infinity : 0;
  }

  knowsEveryHolder(now: number): boolean {
    return now >= this.earlierLeasesEnd;
  }

  /** `undefined` while the reserved versions are used up. */
  takeVersion(): number | undefined {
    if (this.version >= this.saved.versionCeiling) return undefined;
    return ++this.version;
  }

  /** Records that no lease of this run is left, which spares the next run its wait. */
  close(done: () => void): void {
    this.onClosed = done;
    this.retryAt = -Infinity;
    this.tick(this.context.host.now());
  }

  tick(now: number): void {
    if (this.saving || now < this.retryAt) return;
    const { host, settings, counters } = this.context;
    const wanted = this.wanted(now);
    const { saved, onClosed } = this;
    const same = (field: keyof Ledger) => wanted[field] === saved[field];
    if (!onClosed && same('versionCeiling') && same('leaseMs') && same('horizon')) return;

    this.saving = true;
    this.storage.save(wanted, (error) => {
      if (error) {
        counters.storeFailures++;
        host.report({ type: 'store-failed', message: error.message });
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
    };
  }
}
