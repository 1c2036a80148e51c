/** The contract test, for the author of a store module. It needs no cluster, no data folder and no test runner. */
import assert from 'node:assert/strict';
import { MemoryTable } from '../memory/table.ts';
import { functionsOf, type StoreModule } from '../module/functions.ts';
import { type Codec, ModuleStore } from '../module/store.ts';
import { CONTRACT_CACHE, type ContractCheck, checksOf, type StoreUnderTest } from './checks.ts';

export type { ContractCheck, StoreModule };

export interface ContractOptions {
  /** Two or more different values, if the source cannot hold every kind. */
  readonly values?: readonly unknown[] | undefined;
  /** Removes a key from the source. Needed if the module has `store` but no `delete`. */
  readonly cleanUp?: ((key: string) => unknown) | undefined;
}

/** Returns checks to run one by one. Each uses random keys that start with `tiercache-contract-`, and deletes them. */
export function storeContract(module: object, options: ContractOptions & { readonly codec: Codec }): ContractCheck[] {
  const { codec, values, cleanUp } = options;
  const functions = functionsOf(module, 'the store module');
  if (cleanUp) functions.delete ??= cleanUp;
  assert(
    functions.delete || !functions.store,
    'the store module has store but no delete, so the contract needs the option cleanUp(key) to remove its keys',
  );
  assert(!values || values.length >= 2, 'the option values needs at least two values');
  const open: StoreUnderTest['open'] = (onDrop) => {
    const table = new MemoryTable([[CONTRACT_CACHE, {}]], Infinity, onDrop);
    return new ModuleStore(table, { cache: CONTRACT_CACHE, functions, codec });
  };
  return checksOf({ open, codec, values, lasts: !!(functions.load && functions.store) });
}
