export { CacheNode, type CacheNodeOptions } from './cache/cache-node.ts';
export { type Capacity, COPY_OVERHEAD_BYTES } from './cache/copies.ts';
export { Database, type DatabaseOptions } from './database/database.ts';
export { describeMessage, quote } from './describe.ts';
export {
  cacheOf,
  DEFAULT_CACHE,
  type Entry,
  entryOf,
  type Key,
  keyOf,
  MISSING,
  type Mutation,
  nameOf,
  type Role,
  sameEntry,
  type Value,
  type ValueKind,
} from './entry.ts';
export { assert, ERROR_CODES, type ErrorCode, errorOf, type Failure, failure, TiercacheError } from './errors.ts';
export type { NodeEvent } from './events.ts';
export { POLICIES } from './eviction/policies.ts';
export type { Policy, PolicyFactory, Slot } from './eviction/policy.ts';
export { type Accept, type CacheHost, type Dial, type Host, type Link, type LinkHandler, TICK_MS } from './host.ts';
export {
  bytesOf,
  checkCacheName,
  checkKey,
  checkMutations,
  MAX_KEY_BYTES,
  MAX_TIMEOUT_MS,
  MAX_VALUE_BYTES,
  MAX_WRITE_BYTES,
  MAX_WRITE_KEYS,
} from './limits.ts';
export * from './messages.ts';
export {
  type Acknowledged,
  type CallOptions,
  type Found,
  type Operation,
  type ReadOptions,
  Session,
  type WriteOptions,
} from './session.ts';
export {
  type Bounds,
  DEFAULT_BOUNDS,
  DEFAULT_SETTINGS,
  DEFAULT_TIMEOUT_MS,
  MAX_DRIFT,
  type Settings,
} from './settings.ts';
export type { ChildStatus, CopyState, CopyStatus, NodeStatus } from './status.ts';
export { type Commit, EMPTY_LEDGER, type Ledger, type Receipt, type Recovered, type Storage } from './storage.ts';
export { formatDuration, formatSize, parseDuration, parseSize } from './units.ts';
