/** If-Match and If-None-Match, with a key's version for its entity tag. Version 0 stands for a missing key. */
import type { IncomingHttpHeaders } from 'node:http';
import { quote, TiercacheError } from '@tiercache/core';

const TAG = /(?:W\/)?"[^"]*"/g;

export function etagOf(version: number): string {
  return `"${version}"`;
}

export class Preconditions {
  readonly #match: readonly string[] | undefined;
  readonly #noneMatch: readonly string[] | undefined;

  constructor(headers: IncomingHttpHeaders) {
    this.#match = tagsIn('If-Match', headers['if-match']);
    // HTTP compares If-None-Match weakly, ignoring the W/ prefix, and If-Match strongly.
    this.#noneMatch = tagsIn('If-None-Match', headers['if-none-match'])?.map((tag) => tag.replace(/^W\//, ''));
  }

  get given(): boolean {
    return this.#match !== undefined || this.#noneMatch !== undefined;
  }

  /** The only version that meets the preconditions, if there is just one. A write can then skip reading the key. */
  get onlyVersion(): number | undefined {
    if (!this.#match) return this.#noneMatch?.[0] === '*' ? 0 : undefined;
    const digits = this.#noneMatch ? undefined : /^"([1-9]\d{0,14})"$/.exec(this.#match.join())?.[1];
    return digits === undefined ? undefined : Number(digits);
  }

  matches(version: number): boolean {
    return !this.#match || includesVersion(this.#match, version);
  }

  noneMatches(version: number): boolean {
    return !this.#noneMatch || !includesVersion(this.#noneMatch, version);
  }
}

function includesVersion(tags: readonly string[], version: number): boolean {
  return version > 0 && (tags[0] === '*' || tags.includes(etagOf(version)));
}

function tagsIn(name: string, header: string | undefined): readonly string[] | undefined {
  if (header === undefined) return undefined;
  if (header === '*') return ['*'];
  const tags = header.match(TAG);
  if (tags && /^[\s,]*$/.test(header.replace(TAG, ''))) return tags;
  throw new TiercacheError(
    'INVALID',
    `${name} takes * or versions in double quotes, such as "7", not ${quote(header)}`,
  );
}
