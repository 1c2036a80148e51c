import { Fifo } from './fifo.ts';
import { Lfu } from './lfu.ts';
import { Lru } from './lru.ts';
import type { PolicyFactory } from './policy.ts';
import { S3Fifo } from './s3-fifo.ts';

export const DEFAULT_POLICY: PolicyFactory = () => new S3Fifo();

/** The built-in policies, by their names in the configuration. */
export const POLICIES: Readonly<Record<string, PolicyFactory>> = {
  's3-fifo': DEFAULT_POLICY,
  lru: () => new Lru(),
  fifo: () => new Fifo(),
  lfu: () => new Lfu(),
};
