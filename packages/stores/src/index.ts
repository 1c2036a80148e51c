export { type OpenStorage, openStorage, type StorageOptions } from './storage.ts';
export type { Snapshot, StoredEntry } from './store.ts';
