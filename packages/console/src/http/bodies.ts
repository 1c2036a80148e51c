/** Values and JSON as the bodies of requests and responses. */
import { isAscii, isUtf8 } from 'node:buffer';
import { quote, TiercacheError, type Value } from '@tiercache/core';
import type { FastifyRequest } from 'fastify';
import type { z } from 'zod';
import { checked } from '../api/requests.ts';
import { messageOf } from '../display.ts';
import { HttpError } from './failures.ts';

export const CONTENT_TYPES = {
  text: 'text/plain; charset=utf-8',
  json: 'application/json; charset=utf-8',
  bytes: 'application/octet-stream',
};

/** The content types that curl and similar tools send when the user has not set one. */
const UNTYPED = ['', 'application/x-www-form-urlencoded'];

/** The value in a request's body. JSON is not parsed here, because the node that receives the write validates it. */
export function valueIn(request: FastifyRequest): Value {
  const bytes = bytesOf(request);
  const header = request.headers['content-type']?.toLowerCase() ?? '';
  const type = header.replace(/;.*/, '').trim();
  const data = bytes.toString('latin1');
  if (UNTYPED.includes(type)) return { kind: isUtf8(bytes) ? 'text' : 'bytes', data };
  const isJson = type === 'application/json' || type.endsWith('+json');
  if (!isJson && !type.startsWith('text/')) return { kind: 'bytes', data };
  const isOtherCharset = /charset="?(?!"|utf-?8|us-ascii|iso-8859-1)/.test(header);
  const isLatin1 = header.includes('iso-8859-1') && !isAscii(bytes);
  if (isOtherCharset || isLatin1 || !isUtf8(bytes)) {
    throw new TiercacheError('INVALID', `a body of ${quote(type)} must be UTF-8; send bytes as ${CONTENT_TYPES.bytes}`);
  }
  return { kind: isJson ? 'json' : 'text', data };
}

/** Parses and validates a JSON body. An empty body counts as `{}`. */
export function jsonIn<Schema extends z.ZodType>(request: FastifyRequest, schema: Schema): z.output<Schema> {
  const text = bytesOf(request).toString() || '{}';
  let body: unknown;
  try {
    body = JSON.parse(text);
  } catch (cause) {
    throw new TiercacheError('INVALID', `the body is not JSON: ${messageOf(cause)}`, { cause });
  }
  return checked(schema, body, 'the body');
}

function bytesOf({ body, headers: { 'content-encoding': encoding = 'identity' } }: FastifyRequest): Buffer {
  if (encoding !== 'identity') throw new HttpError(415, 'INVALID', `the console does not decode ${quote(encoding)}`);
  return Buffer.isBuffer(body) ? body : Buffer.alloc(0);
}
