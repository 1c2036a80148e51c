/**
 * The embedded store's receipts, which answer the retries of writes (R11).
 *
 * All the receipts of one client in one transaction are stored as one record, a bundle, under the highest of their
 * versions. A busy client therefore costs one insertion and one removal per flush instead of per write, and both touch
 * pages near the end of the table. A bundle is removed once none of its receipts is needed.
 */
import type { Receipt } from '@tiercache/core';
import { groupBy } from '../group-by.ts';
import type { LmdbTable, TableEdit } from './environment.ts';
import { decodeReceipts, encodeReceipts, numberKey } from './records.ts';

interface Bundle {
  readonly client: string;
  readonly version: number;
  readonly lastSeq: number;
}

/**
 * Edits to the table. The edits may fail, so the in-memory index changes only when `confirm` is called after the flush.
 */
export interface EditPlan {
  readonly edits: TableEdit[];
  confirm(): void;
}

export class ReceiptTable {
  private readonly bundlesByClient = new Map<string, Set<Bundle>>();
  private readonly bundlesByVersion = new Map<number, Bundle>();

  constructor(private readonly table: LmdbTable) {
    for (const { value } of table.getRange()) {
      const { client, receipts } = decodeReceipts(value);
      this.remember(bundleOf(client, receipts));
    }
  }

  all(): Receipt[] {
    return [...this.table.getRange()].flatMap(({ value }) => decodeReceipts(value).receipts);
  }

  /** Plans to add receipts, and to remove each bundle that is wholly below its client's new low watermark. */
  planAdding(receipts: readonly Receipt[]): EditPlan {
    const added: Bundle[] = [];
    const removed: Bundle[] = [];
    const insertions: TableEdit[] = [];
    for (const [client, own] of groupBy(receipts, (receipt) => receipt.client)) {
      const bundle = bundleOf(client, own);
      added.push(bundle);
      insertions.push({ table: this.table, key: numberKey(bundle.version), value: encodeReceipts(client, own) });
      const lowWatermark = highest(own, 'lowWatermark');
      for (const old of this.bundlesByClient.get(client) ?? []) {
        // Bundles are nearly in sequence order. One that is out of order is removed by a later low watermark.
        if (old.lastSeq >= lowWatermark) break;
        removed.push(old);
      }
    }
    return this.plan(removed, added, insertions);
  }

  /** Removes up to `limit` of the bundles at or below the horizon. */
  planExpiry(horizon: number, limit: number): EditPlan {
    const keys = [...this.table.getKeys({ end: numberKey(horizon + 1), limit })];
    return this.plan(keys.flatMap((key) => this.bundlesByVersion.get(key.readDoubleBE()) ?? []));
  }

  private plan(
    removed: readonly Bundle[],
    added: readonly Bundle[] = [],
    insertions: readonly TableEdit[] = [],
  ): EditPlan {
    return {
      edits: [...removed.map(({ version }) => ({ table: this.table, key: numberKey(version) })), ...insertions],
      confirm: () => {
        for (const bundle of removed) this.forget(bundle);
        for (const bundle of added) this.remember(bundle);
      },
    };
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
  return { client, version: highest(receipts, 'version'), lastSeq: highest(receipts, 'seq') };
}

function highest(receipts: readonly Receipt[], field: 'version' | 'seq' | 'lowWatermark'): number {
  return receipts.reduce((most, receipt) => Math.max(most, receipt[field]), 0);
}
