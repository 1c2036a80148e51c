import { MISSING, type Value } from '@tiercache/core';
import type { CacheValue } from './wire.ts';

export function toWireValue({ kind, data }: Value): CacheValue | null {
  if (kind === 'missing') return null;
  const bytes = Buffer.from(data, 'latin1');
  if (kind === 'bytes') return { binary: bytes };
  return kind === 'text' ? { text: bytes.toString() } : { json: bytes.toString() };
}

export function fromWireValue(value: CacheValue | null): Value {
  if (value?.text !== undefined) return { kind: 'text', data: Buffer.from(value.text).toString('latin1') };
  if (value?.json !== undefined) return { kind: 'json', data: Buffer.from(value.json).toString('latin1') };
  if (value?.binary !== undefined) return { kind: 'bytes', data: value.binary.toString('latin1') };
  return MISSING;
}
