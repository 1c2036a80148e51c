export { type OpenStorage, openStorage, type StorageOptions } from './storage.ts';
export type { Store, StoredEntry } from './store.ts';
