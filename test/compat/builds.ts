import type { ConnectOptions } from '@tiercache/client';
import { expect, onTestFinished } from 'vitest';
import { RELEASE } from '../../scripts/release/build.ts';
import { CLI } from '../support/cli.ts';
import { type Cache, type Client, type Cluster, type ClusterSpec, prepareCluster } from '../support/cluster.ts';
import { eventually } from '../support/wait.ts';

/** `old` is the release, and `new` is this checkout. */
export type Build = 'old' | 'new';

export const BUILDS = {
  old: RELEASE,
  new: { cli: CLI, library: new URL('../../dist/index.js', import.meta.url).href },
};

/** Makes these nodes run the release from their next start. By default that is all of them. */
export function runRelease(cluster: Cluster, ids: Iterable<string> = cluster.nodes.keys()): void {
  for (const id of ids) cluster.node(id).program = BUILDS.old.cli;
}

/** A running cluster for the present test alone, in which the nodes `oldIds`, or else all, run the release. */
export async function startOldCluster(spec: ClusterSpec, oldIds?: readonly string[]): Promise<Cluster> {
  const cluster = await prepareCluster(spec);
  runRelease(cluster, oldIds);
  await cluster.heal();
  return cluster;
}

/** Stops a node, starts this checkout's build in its place, and waits until the whole cluster serves again. */
export async function upgrade(cluster: Cluster, id: string, signal: 'SIGTERM' | 'SIGKILL' = 'SIGTERM'): Promise<void> {
  const node = cluster.node(id);
  await (signal === 'SIGTERM' ? node.terminate() : node.kill());
  node.program = BUILDS.new.cli;
  await cluster.heal();
}

/** A client from one build's library, closed when the test ends. */
export async function connectWith(build: Build, cluster: Cluster, ids: string | string[], options?: ConnectOptions) {
  const { connect } = await import(BUILDS[build].library);
  const endpoints = [ids].flat().map((id) => cluster.node(id).address);
  const client: Client = await connect({ endpoints, timeout: '30s', ...options });
  onTestFinished(() => client.close());
  return client;
}

/** Runs one build's command, expects it to succeed, and returns what it printed. */
export async function runWith(build: Build, cluster: Cluster, args: readonly string[]): Promise<string> {
  const { code, stdout, stderr } = await cluster.cli([...args, '--timeout', '30s'], { program: BUILDS[build].cli });
  expect(code, `tiercache ${args.join(' ')}: ${stderr}`).toBe(0);
  return stdout.trim();
}

/** Reads until the near cache answers, so that a later read shows whether the copy was removed. */
export function holdNear(cache: Cache, key: string, value: unknown) {
  return eventually(async () => expect(await cache.getEntry(key)).toMatchObject({ value, source: 'near' }));
}
