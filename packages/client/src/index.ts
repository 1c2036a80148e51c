export { type ErrorCode, TiercacheError } from '@tiercache/core';
export { connect } from './connect.ts';
export type {
  Cache,
  CacheEntry,
  CacheOptions,
  CallOptions,
  Client,
  ConnectOptions,
  Duration,
  NearCacheOptions,
  ReadOptions,
  Size,
  Source,
  WriteManyOptions,
  WriteOptions,
  WriteResult,
} from './types.ts';
