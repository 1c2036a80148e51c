/**
 * What travels on a link. `proto/tiercache/v1/link.proto` is the wire form of these types.
 * A message is never changed once it is sent, so a link may hold on to it and encode it later.
 */
import type { Entry, Key, Mutation, Role } from './entry.ts';
import type { Failure } from './errors.ts';

export const PROTOCOL_VERSION = 1;

/** What a node does with its suspect copies after a new link (R8). */
export type Recovery = 'revalidate' | 'flush';

export interface Peer {
  readonly id: string;
  readonly role: Role;
}

/** The first message on a link. */
export interface Hello extends Peer {
  readonly type: 'hello';
  readonly protocol: number;
  /** False for a client without a near cache. It is never a holder, so no writer waits for it. */
  readonly keeps: boolean;
}

export interface Heartbeat {
  readonly type: 'heartbeat';
  /** The child's own clock, which the grant echoes (R2). Not a whole number. */
  readonly sentAt: number;
}

interface RequestFields {
  /** Names the request on this link. Each request gets exactly one reply. */
  readonly id: number;
  /** How long the parent may keep the request waiting, in whole milliseconds. */
  readonly timeoutMs: number;
}

export interface Read extends RequestFields {
  readonly type: 'read';
  readonly key: Key;
  readonly critical: boolean;
  /** A copy below this version does not answer. */
  readonly minVersion: number;
  /** The version of the child's suspect copy, or 0. If it and the checksum match, the value does not travel (R8). */
  readonly haveVersion: number;
  /** Unsigned, 32 bits. Versions alone would mislead after a data folder has been replaced. */
  readonly haveChecksum: number;
}

/** A write as its client issued it. All of its keys are in one cache, and commit together under one version. */
export interface WriteOrder {
  readonly client: string;
  readonly seq: number;
  /** The client's lowest sequence number that is still unfinished (R11). */
  readonly floor: number;
  /** The latest database version that the client knew of when it first sent the write. It dates the write (R11). */
  readonly since: number;
  /** Some node has sent this write before, so a twin of it may be under way. */
  readonly retry: boolean;
  readonly critical: boolean;
  readonly noWait: boolean;
  readonly mutations: readonly Mutation[];
}

export interface Write extends RequestFields, WriteOrder {
  readonly type: 'write';
}

/** Travels to the database. Its echo arrives behind every earlier update (R9). */
export interface Sync extends RequestFields {
  readonly type: 'sync';
}

/** Answers a `revoke` or a `reset`, for the child and everything below it. */
export interface Ack {
  readonly type: 'ack';
  readonly id: number;
}

/** Neither the child nor anything below it holds these keys any longer (R7). */
export interface Release {
  readonly type: 'release';
  readonly keys: readonly Key[];
}

/** The child and everything below it have stopped serving under this link's lease (R7). */
export interface Goodbye {
  readonly type: 'goodbye';
}

export type Request = Read | Write | Sync;

/** From child to parent. */
export type UpMessage = Hello | Heartbeat | Request | Ack | Release | Goodbye;

/** Answers `hello` with the cluster's settings, so that a library client needs no cluster file. */
export interface Welcome {
  readonly type: 'welcome';
  readonly protocol: number;
  readonly heartbeatMs: number;
  readonly suspectAfterMs: number;
  readonly recovery: Recovery;
}

export interface Grant {
  readonly type: 'grant';
  readonly sentAt: number;
  /** Whole milliseconds. Zero when the parent is alive but has no lease to share. */
  readonly durationMs: number;
  /** The latest database version that the parent knows of. */
  readonly version: number;
  /** The parent, its parent, and so on up to the database. */
  readonly route: readonly Peer[];
}

export interface ValueReply {
  readonly type: 'value';
  readonly id: number;
  /** Absent when the child's suspect copy is still right. */
  readonly entry: Entry | undefined;
  /** Whether the child is now recorded as a holder, and so may keep a copy (R3, R5). */
  readonly keep: boolean;
  /** The tier that answered. */
  readonly source: Role;
}

/** The link has too much queued to carry this read's value now. The child sends the read again (R13). */
export interface Busy {
  readonly type: 'busy';
  readonly id: number;
}

export interface Written {
  readonly type: 'written';
  readonly id: number;
  readonly version: number;
  /** Whether the child is now recorded as a holder of every key written. */
  readonly keep: boolean;
}

export interface Synced {
  readonly type: 'synced';
  readonly id: number;
}

export interface FailureReply extends Failure {
  readonly id: number;
}

/** A committed write, pushed to a holder. It also thaws a frozen copy. */
export interface Update {
  readonly type: 'update';
  readonly key: Key;
  readonly entry: Entry;
}

/** Freeze these copies, and acknowledge once nothing below can serve them (R4). */
export interface Revoke {
  readonly type: 'revoke';
  readonly id: number;
  readonly keys: readonly Key[];
}

/** The write that froze these copies was not applied. */
export interface Thaw {
  readonly type: 'thaw';
  readonly keys: readonly Key[];
}

/** Discard these copies. The holder's `release` is the acknowledgement. */
export interface Invalidate {
  readonly type: 'invalidate';
  readonly keys: readonly Key[];
}

/** A link above has changed: cancel the lease, suspect every copy, pass this on, and acknowledge (R8). */
export interface Reset {
  readonly type: 'reset';
  readonly id: number;
}

/** The parent is shutting down: stop serving, say goodbye, and find another. */
export interface Leave {
  readonly type: 'leave';
}

export type Reply = ValueReply | Busy | Written | Synced | FailureReply;

export type Push = Update | Revoke | Thaw | Invalidate;

/** From parent to child. */
export type DownMessage = Welcome | Grant | Reply | Push | Reset | Leave;

export type Message = UpMessage | DownMessage;

export const MESSAGE_TYPES = [
  'hello',
  'heartbeat',
  'read',
  'write',
  'sync',
  'ack',
  'release',
  'goodbye',
  'welcome',
  'grant',
  'value',
  'busy',
  'written',
  'synced',
  'failure',
  'update',
  'revoke',
  'thaw',
  'invalidate',
  'reset',
  'leave',
] as const satisfies readonly Message['type'][];
