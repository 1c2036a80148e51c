/** The ledger in the data folder. Only a node with a standby does without it, whichever stores the caches use. */
import { EMPTY_METADATA, type StoreMetadata } from '@tiercache/core';
import type { Environment } from './environment.ts';
import { decodeMetadata, encodeMetadata } from './records.ts';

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
