/** The messages of link.proto that exist only on the wire. Each stands for several of the core's messages. */
import type { DownMessage, Entry, Key, Mutation, Role, UpMessage } from '@tiercache/core';

/** Writes of one key each. Their ids and sequence numbers count up from `id` and `seq`. */
export interface WriteBatch {
  readonly type: 'writes';
  readonly id: number;
  readonly timeoutMs: number;
  readonly client: string;
  readonly seq: number;
  readonly lowWatermark: number;
  readonly baseVersion: number;
  readonly critical: boolean;
  readonly mutations: readonly Mutation[];
  readonly sendTimes: readonly number[];
}

/** Reads that any live copy may answer. Their ids count up from `id`. */
export interface ReadBatch {
  readonly type: 'reads';
  readonly id: number;
  readonly timeoutMs: number;
  readonly keys: readonly Key[];
}

/** `count` replies of the kind `written`, whose ids and versions count up from `id` and `version`. */
export interface WriteReplyBatch {
  readonly type: 'writeReplies';
  readonly id: number;
  readonly count: number;
  readonly version: number;
  readonly keep: boolean;
  readonly expiresAt?: number | undefined;
  readonly noSideEffects?: boolean | undefined;
  /** Each reply comes directly after an update that repeats what its write sent. */
  readonly withUpdates: boolean;
}

/** Replies of the kind `value`, whose ids count up from `id`. */
export interface ValueBatch {
  readonly type: 'values';
  readonly id: number;
  readonly keep: boolean;
  readonly source: Role;
  readonly entries: readonly Entry[];
}

/** Revokes of one key each, whose ids count up from `id`. */
export interface RevokeBatch {
  readonly type: 'revokes';
  readonly id: number;
  readonly keys: readonly Key[];
}

/** `count` acknowledgements, whose ids count up from `id`. */
export interface AckBatch {
  readonly type: 'acks';
  readonly id: number;
  readonly count: number;
}

export type WireUpMessage = UpMessage | WriteBatch | ReadBatch | AckBatch;
export type WireDownMessage = DownMessage | WriteReplyBatch | ValueBatch | RevokeBatch;

export const BATCH_TYPES = ['writes', 'reads', 'acks', 'writeReplies', 'values', 'revokes'] as const;
