import { TiercacheError } from '@tiercache/core';

export function unknownNode(id: string, ids: readonly string[]): TiercacheError {
  return new TiercacheError(
    'INVALID',
    `the cluster has no node ${JSON.stringify(id)}; its nodes are ${ids.join(', ')}`,
  );
}
