import {
  type CacheNode,
  type Cancellable,
  type Failure,
  type Host,
  type Key,
  type Message,
  type Mutation,
  type ReadResult,
  Session,
  type SessionReadOptions,
  type SessionWriteOptions,
  type WriteAck,
} from '@tiercache/core';
import type { Edge } from './edge.ts';

/** No node can have this id. */
const CALLER = '(caller)';
/** Links are numbered from 1. */
const SCOPE = 0;

type Done<Result> = (result: Result | Failure) => void;

/** The session of a node's unary callers. Their reads and writes are timed and traced as if they came on a link. */
export class EdgeSession extends Session {
  readonly #edge: Edge;
  #lastId = 0;

  constructor(node: CacheNode, clientId: string, host: Host, edge: Edge) {
    super(node, clientId, host);
    this.#edge = edge;
  }

  override read(key: Key, options: SessionReadOptions, done: Done<ReadResult>): Cancellable {
    const { critical = false, minVersion = 0 } = options;
    const timed = this.#timed('read', critical, done);
    if (this.#edge.traces.size === 0) return super.read(key, options, timed);
    const id = ++this.#lastId;
    this.#see('received', {
      type: 'read',
      id,
      timeoutMs: 0,
      key,
      critical,
      minVersion,
      haveVersion: 0,
      haveChecksum: 0,
    });
    return super.read(key, options, (result) => {
      this.#see('sent', result.type === 'found' ? { ...result, type: 'value', id, keep: true } : { ...result, id });
      timed(result);
    });
  }

  override write(mutations: readonly Mutation[], options: SessionWriteOptions, done: Done<WriteAck>): Cancellable {
    const { critical = false, noWait = false } = options;
    const timed = this.#timed('write', critical, done);
    if (this.#edge.traces.size === 0) return super.write(mutations, options, timed);
    const id = ++this.#lastId;
    const order = { client: CALLER, seq: id, lowWatermark: id, baseVersion: 0, retry: false };
    this.#see('received', { type: 'write', id, timeoutMs: 0, critical, noWait, mutations, ...order });
    return super.write(mutations, options, (result) => {
      this.#see('sent', result.type === 'written' ? { ...result, id, keep: true } : { ...result, id });
      timed(result);
    });
  }

  #timed<Result>(type: 'read' | 'write', critical: boolean, done: Done<Result>): Done<Result> {
    const stop = this.#edge.meters.samplerOf(type, critical).next();
    if (!stop) return done;
    return (result) => {
      stop();
      done(result);
    };
  }

  #see(direction: 'sent' | 'received', message: Message): void {
    this.#edge.see(direction, CALLER, SCOPE, message);
  }
}
