/** Converts columns from Postgres's text to JSON values and back. A value with no exact form in JSON stays a string. */
import { formatJson, parseJson } from './json.ts';
import { type Fields, formatArray, type Nested, parseArray } from './literals.ts';

/** A column's type, with any domains resolved to their base type. */
export interface Type {
  /** The name in `pg_catalog`, or `enum`, or `other`. */
  readonly kind: string;
  /** The name to use in a cast. It has no length, since a cast would truncate a value that an assignment refuses. */
  readonly name: string;
  readonly element?: Type | undefined;
}

export interface Field {
  readonly name: string;
  readonly type: Type;
}

const TIMESTAMP = /^(\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d)(?:\.(\d+))?(\+00)?$/;

export function objectOf(columns: readonly Field[], fields: Fields): Record<string, unknown> {
  return Object.fromEntries(columns.map(({ name, type }, i) => [name, fromText(type, fields[i] ?? null)]));
}

export function fromText({ kind, element }: Type, text: string | null): unknown {
  if (text === null) return null;
  if (element) return text[0] === '{' ? fromNested(element, parseArray(text)) : text;
  switch (kind) {
    case 'bool':
      return text === 't';
    case 'int2':
    case 'int4':
    case 'oid':
    case 'float4':
    case 'float8':
      return Number.isFinite(Number(text)) && text !== '-0' ? Number(text) : text;
    case 'json':
    case 'jsonb':
      return parseJson(text);
    case 'timestamp':
    case 'timestamptz': {
      const [, day, time, fraction = '', utc] = TIMESTAMP.exec(text) ?? [];
      return day ? `${day}T${time}.${fraction.padEnd(6, '0')}${utc ? 'Z' : ''}` : text;
    }
    default:
      return text;
  }
}

/** `former` is the text that the value replaces. Throws a `TypeError` for a value that the type cannot take. */
export function toText(type: Type, value: unknown, former?: string | null): string | null {
  if (value === null) return null;
  if (isJson(type)) return formatJson(value, former);
  if (type.element && Array.isArray(value)) return formatArray(toNested(type.element, value));
  if (typeof value === 'string') {
    if (/[\0\p{Surrogate}]/u.test(value)) throw new TypeError('cannot hold a NUL character or a lone surrogate');
    return value;
  }
  if (typeof value === 'object') throw new TypeError(`cannot hold ${Array.isArray(value) ? 'an array' : 'an object'}`);
  if (type.kind === 'int8' && Number.isInteger(value) && !Number.isSafeInteger(value))
    throw new TypeError(`needs a string for ${value}, which as a number may have been rounded`);
  return String(value);
}

function isJson({ kind }: Type): boolean {
  return kind === 'json' || kind === 'jsonb';
}

function fromNested(element: Type, item: Nested): unknown {
  return item === null || typeof item === 'string'
    ? fromText(element, item)
    : item.map((inner) => fromNested(element, inner));
}

function toNested(element: Type, items: readonly unknown[]): Nested {
  const mayNest = !isJson(element) && !element.element;
  return items.map((item) => (mayNest && Array.isArray(item) ? toNested(element, item) : toText(element, item)));
}
