/**
 * The embedded store's receipts, which answer the retries of writes (R11).
 *
 * All the receipts of one client in one transaction are stored as one record, a bundle, under the highest of their
 * versions. A busy client therefore costs one insertion and one removal per flush instead of per write, and both touch
 * pages near the end of the table. A bundle is removed once none of its receipts is needed.
 */
import type { Receipt } from '@tiercache/core';
import { groupBy } from '../group-by.ts';
import { type Draft, WORK_PER_TURN } from './draft.ts';
import { decodeReceipts, encodeReceipts } from './receipt-records.ts';
import { numberKey } from './records.ts';
import { firstKeyIn, keysIn, type LmdbTable, rowsIn } from './tables.ts';

/** A bundle's client, and the highest of each number in its receipts. */
interface Bundle {
  readonly client: string;
  readonly version: number;
  readonly seq: number;
  readonly lowWatermark: number;
}

export class ReceiptTable {
  private readonly bundlesByClient = new Map<string, Set<Bundle>>();
  private readonly bundlesByVersion = new Map<number, Bundle>();
  /** The receipts that were read at start, until they are handed over or the table changes. */
  private recovered: Receipt[] | undefined = [];

  constructor(private readonly table: LmdbTable) {
    for (const { record } of rowsIn(table)) {
      const { client, receipts } = decodeReceipts(record);
      this.remember(bundleOf(client, receipts));
      for (const receipt of receipts) this.recovered?.push(receipt);
    }
  }

  all(): Receipt[] {
    const { recovered } = this;
    this.recovered = undefined;
    return recovered ?? Array.from(rowsIn(this.table), ({ record }) => decodeReceipts(record).receipts).flat();
  }

  /** Plans to add receipts, and to remove each bundle that is wholly below its client's new low watermark. */
  add(draft: Draft, receipts: readonly Receipt[]): void {
    this.recovered = undefined;
    const added: Bundle[] = [];
    const removed: Bundle[] = [];
    for (const [client, own] of groupBy(receipts, (receipt) => receipt.client)) {
      const bundle = bundleOf(client, own);
      for (const old of this.bundlesByClient.get(client) ?? []) {
        // Bundles are nearly in sequence order. One that is out of order is removed by a later low watermark.
        if (old.seq >= bundle.lowWatermark || removed.length >= WORK_PER_TURN) break;
        removed.push(old);
        draft.remove(this.table, numberKey(old.version));
      }
      added.push(bundle);
      draft.put(this.table, numberKey(bundle.version), encodeReceipts(client, own));
    }
    draft.confirmations.push(() => {
      for (const bundle of removed) this.forget(bundle);
      for (const bundle of added) this.remember(bundle);
    });
  }

  hasExpired(horizon: number): boolean {
    return firstKeyIn(this.table, { end: numberKey(horizon + 1) }) !== undefined;
  }

  /** Plans to remove a bounded number of the bundles at or below the horizon. */
  expire(draft: Draft, horizon: number): void {
    this.recovered = undefined;
    const keys = [...keysIn(this.table, { end: numberKey(horizon + 1), limit: WORK_PER_TURN })];
    const removed = keys.flatMap((key) => this.bundlesByVersion.get(key.readDoubleBE()) ?? []);
    for (const key of keys) draft.remove(this.table, key);
    draft.confirmations.push(() => {
      for (const bundle of removed) this.forget(bundle);
    });
  }

  private remember(bundle: Bundle): void {
    this.bundlesByVersion.set(bundle.version, bundle);
    this.bundlesByClient.set(bundle.client, (this.bundlesByClient.get(bundle.client) ?? new Set<Bundle>()).add(bundle));
  }

  private forget(bundle: Bundle): void {
    this.bundlesByVersion.delete(bundle.version);
    const bundles = this.bundlesByClient.get(bundle.client);
    bundles?.delete(bundle);
    if (bundles?.size === 0) this.bundlesByClient.delete(bundle.client);
  }
}

function bundleOf(client: string, receipts: readonly Receipt[]): Bundle {
  const bundle = { client, version: 0, seq: 0, lowWatermark: 0 };
  for (const { version, seq, lowWatermark } of receipts) {
    bundle.version = Math.max(bundle.version, version);
    bundle.seq = Math.max(bundle.seq, seq);
    bundle.lowWatermark = Math.max(bundle.lowWatermark, lowWatermark);
  }
  return bundle;
}
