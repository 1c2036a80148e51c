import { TiercacheError } from '@tiercache/core';

export class UnknownNodeError extends TiercacheError {
  constructor(id: string, ids: readonly string[]) {
    super('INVALID', `the cluster has no node ${JSON.stringify(id)}; its nodes are ${ids.join(', ')}`);
  }
}
