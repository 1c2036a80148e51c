export type { Codec } from './module/store.ts';
export { type CacheOptions, type OpenStorage, openStorage, type StorageOptions } from './storage.ts';
export type { Snapshot, Store, StoredEntry } from './store.ts';
