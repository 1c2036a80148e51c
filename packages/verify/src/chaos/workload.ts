import type { Client } from '@tiercache/client';
import type { CacheConfig } from '@tiercache/server/config';
import type { CacheClient } from '@tiercache/transport/services';
import type { Violation } from '../checker/index.ts';
import type { Random } from '../random.ts';
import type { Recorder } from './recorder.ts';

/** A library client in the process of the run. */
export interface App {
  readonly id: string;
  readonly client: Client;
}

/** A client node, which unlike an app can be killed and paused with its near cache. */
export interface RemoteApp {
  readonly id: string;
  readonly client: CacheClient;
}

export interface WorkloadContext {
  readonly recorder: Recorder;
  readonly leaseMs: number;
}

/** One family of operations with its invariants. A method tells whether the cluster answered all that it asked. */
export interface Workload {
  /** The caches that it needs beside the default one. */
  readonly caches?: Readonly<Record<string, CacheConfig>>;
  /** One operation, or a short sequence. Several steps of one app run at a time. */
  step(app: App, random: Random): Promise<boolean>;
  stepRemote?(app: RemoteApp, random: Random): Promise<boolean>;
  /** Last operations, on the healed cluster, once all steps have ended. */
  finish(apps: readonly App[]): Promise<boolean>;
  /** Breaches of its own invariants. What it gave to the recorder is judged in any case. */
  judge?(): Violation[];
}

export type WorkloadFactory = (context: WorkloadContext) => Workload;
