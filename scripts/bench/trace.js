import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';

/** The keys of a trace, which has one a line and may be gzipped. */
export function readTrace(path) {
  const bytes = readFileSync(path);
  const keys = `${path.endsWith('.gz') ? gunzipSync(bytes) : bytes}`.split(/\r?\n/).filter(Boolean);
  if (keys.length === 0) throw new Error(`${path} holds no keys`);
  return keys;
}
