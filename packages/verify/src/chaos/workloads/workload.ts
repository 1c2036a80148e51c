import type { Client } from '@tiercache/client';
import type { CacheConfig } from '@tiercache/server/config';
import type { CacheClient } from '@tiercache/transport/services';
import type { Random } from '../../random.ts';
import type { InvariantAudit } from '../audit.ts';
import type { Recorder } from '../recorder.ts';

/** A transaction whose outcome was unknown may still land during the last ones. */
export const FINAL_RETRIES = 10;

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
  readonly audit: InvariantAudit;
  readonly leaseMs: number;
}

/** One family of operations with its invariants. A method tells whether the cluster answered all that it asked. */
export interface ChaosWorkload {
  /** Its share of the steps. Critical writes hold a lane up in every storm, so they need a small one. */
  readonly weight: number;
  /** The caches that it needs beside the default one. */
  readonly caches?: Readonly<Record<string, CacheConfig>>;
  /** First operations, before any fault. */
  prepare?(app: App): Promise<void>;
  /** One operation, or a short sequence. Several steps of one app run at a time. */
  step(app: App, random: Random): Promise<boolean>;
  stepRemote?(app: RemoteApp, random: Random): Promise<boolean>;
  /** Last operations, on the healed cluster, once all steps have ended. */
  finish(apps: readonly App[]): Promise<boolean>;
}
