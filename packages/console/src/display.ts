/** Values and errors as the console and the commands show them. */
import { quote, type Value } from '@tiercache/core';
import { decodeValue } from '@tiercache/transport/values';

const CONTROLS = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;
const PREVIEW_LENGTH = 60;

/** Text from elsewhere, with every character escaped that could move the cursor or reorder a line. */
export function inert(text: string): string {
  return text.replace(CONTROLS, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** A short, single line, for a table. */
export function preview({ kind, data }: Value): string {
  if (kind === 'missing') return 'missing';
  if (kind === 'bytes') {
    const start = Buffer.from(data.slice(0, 16), 'latin1').toString('hex');
    return `${data.length} bytes: ${start}${data.length > 16 ? '...' : ''}`;
  }
  // A character takes four bytes at most, so this much is sure to overflow the preview if there is more.
  const text = textOf(data.slice(0, 4 * (PREVIEW_LENGTH + 2)));
  if (kind === 'text') return quote(text, PREVIEW_LENGTH);
  return inert(text.length > PREVIEW_LENGTH ? `${text.slice(0, PREVIEW_LENGTH)}...` : text);
}

/** Bytes are in base64, which `kind` tells apart from text. */
export function valueJson(stored: Value) {
  const value = decodeValue(stored);
  return { value: Buffer.isBuffer(value) ? value.toString('base64') : value, kind: stored.kind };
}

export function textOf(data: string): string {
  return Buffer.from(data, 'latin1').toString();
}
