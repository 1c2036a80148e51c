/** Parses the service definitions on first use. */
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { MethodDefinition } from '@grpc/grpc-js';
import { loadSync, type PackageDefinition } from '@grpc/proto-loader';
import { assert } from '@tiercache/core';
import type { BackupMethods } from './backup-wire.ts';
import { fixDescriptors } from './descriptors.ts';
import type { AdminMethods, CacheMethods, Methods } from './wire.ts';

export const CACHE_SERVICE = 'tiercache.v1.CacheService';
export const ADMIN_SERVICE = 'tiercache.v1.AdminService';

export type Service<M extends Methods> = { readonly [Name in keyof M]: MethodDefinition<M[Name][0], M[Name][1]> };

const FILES = ['tiercache/v1/cache.proto', 'tiercache/v1/admin.proto', 'tiercache/v1/backup.proto'];

let loaded: PackageDefinition | undefined;

export function cacheService(): Service<CacheMethods> {
  return serviceNamed(CACHE_SERVICE);
}

export function adminService(): Service<AdminMethods> {
  return serviceNamed(ADMIN_SERVICE);
}

export function backupService(): Service<BackupMethods> {
  return serviceNamed('tiercache.v1.BackupService');
}

/** The definitions for the reflection service, which must give field names exactly as the .proto files have them. */
export function describeServices(...otherFiles: string[]): PackageDefinition {
  return fixDescriptors(loadSync([...FILES, ...otherFiles], { includeDirs: [protoFolder()], keepCase: true }));
}

function serviceNamed<M extends Methods>(name: string): Service<M> {
  loaded ??= loadSync(FILES, { includeDirs: [protoFolder()], longs: Number, defaults: true });
  return loaded[name] as Service<M>;
}

function protoFolder(): string {
  let folder = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(folder, 'proto', 'tiercache'))) {
    assert(dirname(folder) !== folder, 'the package holds its proto folder');
    folder = dirname(folder);
  }
  return join(folder, 'proto');
}
