/** The store metadata in the data folder. Every database node keeps it there, unless the cluster has a standby. */
import { EMPTY_METADATA, type StoreMetadata } from '@tiercache/core';
import type { Environment } from './environment.ts';
import { decodeMetadata, encodeMetadata } from './records.ts';

/** The key's name is part of format 1. */
const KEY = Buffer.from('ledger');

export function loadMetadata(environment: Environment): StoreMetadata {
  return environment.read(() => {
    const record = environment.tables.meta.getBinaryFast(KEY);
    return record ? decodeMetadata(record) : EMPTY_METADATA;
  });
}

export function saveMetadata(environment: Environment, metadata: StoreMetadata): Promise<void> {
  return environment.write(() => [{ table: environment.tables.meta, key: KEY, value: encodeMetadata(metadata) }]);
}
