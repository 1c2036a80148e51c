/**
 * The entry point `tiercache/store-contract`. It is in this package because it needs both the stores and the
 * transport's value codec, and neither of those packages may import the other.
 */
import { type ContractCheck, type ContractOptions, storeContract as contractOf } from '@tiercache/stores/contract';
import { decodeValue, encodeValue } from '@tiercache/transport/values';

export type { ContractCheck, ContractOptions, StoreModule } from '@tiercache/stores/contract';

/** The checks that a store module must pass, to run one by one under any test runner. They need no cluster. */
export function storeContract(module: object, options: ContractOptions = {}): ContractCheck[] {
  return contractOf(module, { ...options, codec: { encodeValue, decodeValue } });
}
