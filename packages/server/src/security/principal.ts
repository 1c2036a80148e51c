import { type ErrorCode, quote, TiercacheError } from '@tiercache/core';
import type { TokenConfig, TokenRole } from '../config/cluster.ts';

/** The group that the Keyv adapter keeps for a namespace starts with this, and goes on with its cache's name. */
const KEYV_PREFIX = 'keyv/';

/** Who a caller is, and what it may do. A refusal names no cache but the one that the caller named. */
export class Principal {
  readonly #token: string | undefined;
  readonly #roles: ReadonlySet<TokenRole>;
  readonly #caches: ReadonlySet<string> | undefined;
  /** The longest first, since "users:eu" is a cache's name as well as a group that starts with "users". */
  readonly #clusterCaches: readonly string[];

  constructor(
    /** Its token's. */
    readonly name: string,
    { token, roles, caches }: Omit<TokenConfig, 'token'> & { token?: string },
    clusterCaches: Iterable<string> = [],
  ) {
    this.#token = token;
    this.#roles = new Set(roles.includes('admin') ? [...roles, 'read', 'write'] : roles);
    this.#caches = caches && new Set(caches);
    this.#clusterCaches = [...clusterCaches].sort((a, b) => b.length - a.length);
  }

  /** For acting on the caller's behalf. A getter, so that printing a principal does not show it. */
  get token(): string | undefined {
    return this.#token;
  }

  /** Whether some caches are closed to it. */
  get limited(): boolean {
    return this.#caches !== undefined;
  }

  has(role: TokenRole): boolean {
    return this.#roles.has(role);
  }

  mayUse(cache: string): boolean {
    return this.#caches?.has(cache) ?? true;
  }

  require(role: TokenRole, cache?: string): void {
    if (!this.has(role)) throw this.refusal(`lacks the role ${role}`);
    if (cache !== undefined && !this.mayUse(cache)) throw this.refusal(`may not use the cache ${quote(cache)}`);
  }

  /** Groups span the cluster, so a limited token gets only those that are named after its caches. */
  requireGroup(group: string): void {
    if (!this.limited) return;
    const owner = this.#ownerOf(group);
    if (owner !== undefined && this.mayUse(owner)) return;
    const rule = `its groups are the names of its caches, alone or followed by ":" or "/" and more`;
    throw this.refusal(`may not use the group ${quote(group)}: ${rule}`);
  }

  /** An error's message as this caller may see it. The database answers an unknown cache with a list of all. */
  visibleMessageOf({ code, message }: { code: ErrorCode; message: string }): string {
    return this.limited && code === 'UNKNOWN_CACHE' ? "the database's cluster file has no cache of that name" : message;
  }

  refusal(problem: string): TiercacheError {
    return new TiercacheError('FORBIDDEN', `the token "${this.name}" ${problem}`);
  }

  #ownerOf(group: string): string | undefined {
    const ownerOf = (name: string) =>
      this.#clusterCaches.find((cache) => name.startsWith(cache) && ':/'.includes(name.charAt(cache.length)));
    return (group.startsWith(KEYV_PREFIX) ? ownerOf(group.slice(KEYV_PREFIX.length)) : undefined) ?? ownerOf(group);
  }
}
