import { createHash } from 'node:crypto';
import type { Entry, Value } from '@tiercache/core';
import { decodeValue } from '@tiercache/transport/values';

interface KeyRecord {
  /** The newest version that any client has seen, and its value. */
  version: number;
  fingerprint: string;
  /** The newest version that each client has seen. */
  readonly seenVersions: number[];
}

/** The value that `--write-first` gives a key. */
export function valueFor(key: string): string {
  return `replay:${key}`;
}

/**
 * Checks the reads of a replay. No client may see a key's version go backward, one version must always have the same
 * value, and a key that the replay wrote must have the written value.
 */
export class ReadChecker {
  readonly #records = new Map<string, KeyRecord>();
  readonly #written = new Map<string, number>();

  /** From now on, reads of this key must return `valueFor(key)`, at this version or a later one. */
  recordWrite(key: string, version: number): void {
    this.#written.set(key, version);
  }

  /**
   * The lowest version that a read may return. Call it when the read starts, since overlapping reads finish in any
   * order.
   */
  minVersion(client: number, key: string): number {
    return Math.max(this.#written.get(key) ?? 0, this.#records.get(key)?.seenVersions[client] ?? 0);
  }

  /** Records a read's result, and returns what is wrong with it, if anything. */
  check(client: number, key: string, minVersion: number, entry: Entry): string | undefined {
    const ours = this.#written.has(key);
    const { version } = entry;
    if (ours && entry.kind === 'missing') return 'it is missing, although it was written';
    if (version < minVersion) return `it went back from version ${minVersion} to ${version}`;
    // A missing key's version only says when some cache looked the key up, so later reads may return a lower one.
    if (entry.kind === 'missing') return undefined;
    if (ours && decodeValue(entry) !== valueFor(key)) return `version ${version} is not the value that was written`;

    const fingerprint = ours ? '' : fingerprintOf(entry);
    let record = this.#records.get(key);
    if (!record) {
      record = { version, fingerprint, seenVersions: [] };
      this.#records.set(key, record);
    }
    record.seenVersions[client] = Math.max(record.seenVersions[client] ?? 0, version);
    if (version > record.version) Object.assign(record, { version, fingerprint });
    const differs = version === record.version && fingerprint !== record.fingerprint;
    return differs ? `version ${version} came with two different values` : undefined;
  }
}

function fingerprintOf({ kind, data }: Value): string {
  return data.length <= 32 ? `${kind}:${data}` : `${kind}#${createHash('sha256').update(data).digest('base64')}`;
}
