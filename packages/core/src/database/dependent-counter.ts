/**
 * An ability that a `StoredIndex` may add. Listing a dependent costs far more than counting it, so a write whose group
 * is too large to list can become a bulk removal without first listing thousands of entries in one turn (R24).
 */
export interface DependentCounter {
  /** The count may include entries that are purged but not yet freed. That only makes a write a bulk removal sooner. */
  hasMoreDependentsThan(group: string, count: number): boolean;
}
