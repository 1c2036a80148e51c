import { type Entry, entryOf, type NodeStatus } from '@tiercache/core';
import { Caller, type CallOptions } from './caller.ts';
import { adminService } from './definitions.ts';
import { fromWireValue } from './values.ts';
import type {
  CacheValue,
  InspectedEntry,
  Measure,
  PerformedOperation,
  RecoverResponse,
  StatusResponse,
} from './wire.ts';

export interface AdminStatus
  extends Omit<StatusResponse, 'tables' | 'counters'>,
    Pick<NodeStatus, 'tables' | 'counters'> {}

export interface InspectOptions extends CallOptions {
  /** Every cache by default, or `default` if `keys` are given. */
  cache?: string | undefined;
  /** Names within `cache`, at most 10,000. Those that the node does not have are left out. */
  keys?: readonly string[] | undefined;
  values?: boolean | undefined;
}

export interface Inspected extends Omit<InspectedEntry, 'value'> {
  /** Present if `values` was set. */
  readonly entry: Entry | undefined;
}

/** One node's admin service. It connects at its first call, and fails at once if the connection is refused. */
export class AdminClient {
  readonly #caller: Caller;

  constructor(address: string) {
    this.#caller = new Caller(address);
  }

  async status(options: CallOptions = {}): Promise<AdminStatus> {
    const status = await this.#caller.unary(adminService().Status, {}, options);
    return { ...status, tables: recordOf(status.tables), counters: recordOf(status.counters) };
  }

  /** Yields batches. The timeout bounds the wait for each. */
  async *inspect(options: InspectOptions = {}): AsyncGenerator<Inspected[]> {
    const { cache = '', keys, values = false } = options;
    // On the wire, no keys means all of them.
    if (keys?.length === 0) return;
    const request = { cache, keys: keys ?? [], values };
    for await (const { entries } of this.#caller.stream(adminService().Inspect, request, options)) {
      yield entries.map(({ value, ...rest }) => ({
        ...rest,
        entry: values ? entryFrom(value, rest) : undefined,
      }));
    }
  }

  /** Resolves once every update that the database sent before this call has reached the node. */
  async catchUp(options: CallOptions = {}): Promise<void> {
    await this.#caller.unary(adminService().CatchUp, {}, options);
  }

  /** A client node's latest operations, oldest first. */
  async operations(options: CallOptions = {}): Promise<readonly PerformedOperation[]> {
    return (await this.#caller.unary(adminService().ListOperations, {}, options)).operations;
  }

  async crash(options: CallOptions & { on?: string; recoverAfterMs?: number } = {}): Promise<void> {
    const { on = '', recoverAfterMs = 0 } = options;
    await this.#caller.unary(adminService().Crash, { on, recoverAfterMs }, options);
  }

  recover(options: CallOptions = {}): Promise<RecoverResponse> {
    return this.#caller.unary(adminService().Recover, {}, options);
  }

  async delay(delayMs: number, options: CallOptions & { on?: string } = {}): Promise<void> {
    await this.#caller.unary(adminService().Delay, { delayMs, on: options.on ?? '' }, options);
  }

  close(): void {
    this.#caller.close();
  }
}

function entryFrom(value: CacheValue | null, { version, expiresAt }: Omit<InspectedEntry, 'value'>): Entry {
  const entry = entryOf(fromWireValue(value), version);
  return expiresAt === undefined ? entry : { ...entry, expiresAt };
}

function recordOf(measures: readonly Measure[]): Record<string, number> {
  return Object.fromEntries(measures.map(({ name, value }) => [name, value]));
}
