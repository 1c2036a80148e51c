/** What a request may hold. A client checks before it sends, and a parent again as it receives. */
import { cacheOf, type Key, type Mutation, nameOf } from './entry.ts';
import { type Failure, failure } from './errors.ts';
import type { WriteOrder } from './messages.ts';

export const MAX_KEY_BYTES = 1024;
export const MAX_VALUE_BYTES = 8 * 2 ** 20;
export const MAX_WRITE_KEYS = 10_000;
/** All the keys and values of one write together. */
export const MAX_WRITE_BYTES = 32 * 2 ** 20;
/** The longest that any node keeps a request waiting. */
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;
/** Of a node or a client. */
export const MAX_ID_LENGTH = 128;

const CACHE_NAME = /^[\w.:-]{1,64}$/;
const CACHE_PREFIX = /^[\w.:-]{1,64}\//;
const LONE_SURROGATE = /\p{Surrogate}/u;

export function checkCacheName(name: string): Failure | undefined {
  if (CACHE_NAME.test(name)) return undefined;
  const shown = JSON.stringify(name.slice(0, 80));
  return failure('INVALID', `a cache's name is 1 to 64 letters, digits and "_.:-", and ${shown} is not`);
}

export function checkKey(key: Key): Failure | undefined {
  if (!CACHE_PREFIX.test(key)) return failure('INVALID', "the key does not start with its cache's name");
  if (key.indexOf('/') === key.length - 1) return failure('INVALID', 'a key cannot be empty');
  // UTF-8 would turn every lone surrogate into the same character, and so two keys into one.
  if (LONE_SURROGATE.test(key)) return failure('INVALID', 'a key must be valid Unicode, with no lone surrogate');
  if (key.length * 3 <= MAX_KEY_BYTES) return undefined;
  const bytes = utf8Length(nameOf(key));
  if (bytes <= MAX_KEY_BYTES) return undefined;
  return failure('TOO_LARGE', `the key has ${bytes} bytes, and the limit is 1 KiB (${MAX_KEY_BYTES} bytes)`);
}

export function checkWrite({ client, seq, floor, mutations }: WriteOrder): Failure | undefined {
  if (client.length > 0 && client.length <= MAX_ID_LENGTH && floor <= seq) return checkMutations(mutations);
  return failure(
    'INVALID',
    `a write needs a client id of 1 to ${MAX_ID_LENGTH} characters, and a floor at or below its number`,
  );
}

export function checkMutations(mutations: readonly Mutation[]): Failure | undefined {
  const [first] = mutations;
  if (!first) return failure('INVALID', 'a write needs at least one key');
  if (mutations.length > MAX_WRITE_KEYS) {
    return failure('TOO_LARGE', `the write has ${mutations.length} keys, and the limit is 10,000`);
  }
  for (const { key, data } of mutations) {
    const problem = checkKey(key);
    if (problem) return problem;
    if (data.length > MAX_VALUE_BYTES) {
      return failure(
        'TOO_LARGE',
        `the value has ${data.length} bytes, and the limit is 8 MiB (${MAX_VALUE_BYTES} bytes)`,
      );
    }
  }
  return mutations.length > 1 ? checkBatch(mutations, cacheOf(first.key)) : undefined;
}

function checkBatch(mutations: readonly Mutation[], cache: string): Failure | undefined {
  if (mutations.some(({ key }) => cacheOf(key) !== cache)) {
    return failure('INVALID', 'the keys of one write must be in one cache');
  }
  if (new Set(mutations.map(({ key }) => key)).size < mutations.length) {
    return failure('INVALID', 'one write names the same key twice');
  }
  const bytes = bytesOf(mutations);
  if (bytes <= MAX_WRITE_BYTES) return undefined;
  return failure('TOO_LARGE', `the write's keys and values have ${bytes} bytes together, and the limit is 32 MiB`);
}

export function bytesOf(mutations: readonly Mutation[]): number {
  let bytes = 0;
  for (const { key, data } of mutations) bytes += key.length + data.length;
  return bytes;
}

function utf8Length(text: string): number {
  let bytes = 0;
  for (let i = 0; i < text.length; i++) {
    const unit = text.charCodeAt(i);
    const isHalfOfPair = unit >= 0xd800 && unit <= 0xdfff;
    bytes += unit < 0x80 ? 1 : unit < 0x800 || isHalfOfPair ? 2 : 3;
  }
  return bytes;
}
