/** Checks what callers pass, who may have no type checker, and puts it in the core's terms. Throws `INVALID`. */
import {
  type Capacity,
  DEFAULT_TIMEOUT_MS,
  MAX_TIMEOUT_MS,
  POLICIES,
  parseDuration,
  parseSize,
  quote,
  TiercacheError,
} from '@tiercache/core';
import { parseAddress } from '@tiercache/transport';

const DEFAULT_ENDPOINTS = [7421, 7422, 7423, 7424].map((port) => `127.0.0.1:${port}`);
const DEFAULT_NEAR_BYTES = 64 * 2 ** 20;

const CALL_OPTIONS = ['timeout', 'signal'];
const CONNECT_OPTIONS = ['endpoints', 'nearCache', ...CALL_OPTIONS];
const NEAR_CACHE_OPTIONS = ['maxBytes', 'maxEntries', 'eviction'];
const READ_OPTIONS = ['critical', 'minVersion', 'staleIfError', ...CALL_OPTIONS];
const WRITE_MANY_OPTIONS = ['critical', 'noWait', ...CALL_OPTIONS];
const WRITE_OPTIONS = ['ifVersion', ...WRITE_MANY_OPTIONS];

type Fields = Readonly<Record<string, unknown>>;

export interface CallPlan {
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
}

export interface ConnectPlan extends CallPlan {
  readonly endpoints: readonly string[];
  readonly capacity: Capacity | undefined;
}

export interface ReadPlan extends CallPlan {
  readonly critical: boolean;
  readonly minVersion: number;
  readonly staleIfError: boolean;
}

export interface WritePlan extends CallPlan {
  readonly critical: boolean;
  readonly noWait: boolean;
  readonly ifVersion: number | undefined;
}

const PLAIN_READ = planRead({});

export function planConnect(options: unknown): ConnectPlan {
  const fields = fieldsOf(options, 'connect', CONNECT_OPTIONS);
  return { endpoints: endpointsOf(fields.endpoints), capacity: capacityOf(fields.nearCache), ...callOf(fields) };
}

export function planCache(options: unknown): { criticalWrites: boolean } {
  return { criticalWrites: flag(fieldsOf(options, 'a cache', ['criticalWrites']), 'criticalWrites') };
}

export function planSync(options: unknown): CallPlan {
  return callOf(fieldsOf(options, 'sync', CALL_OPTIONS));
}

export function planRead(options: unknown): ReadPlan {
  if (options === undefined) return PLAIN_READ;
  const fields = fieldsOf(options, 'a read', READ_OPTIONS);
  const { timeoutMs, signal } = callOf(fields);
  return {
    critical: flag(fields, 'critical'),
    minVersion: wholeNumber(fields, 'minVersion', 0) ?? 0,
    staleIfError: flag(fields, 'staleIfError'),
    timeoutMs,
    signal,
  };
}

export function planWrite(options: unknown, alwaysCritical: boolean): WritePlan {
  return writeOf(fieldsOf(options, 'a write', WRITE_OPTIONS), alwaysCritical);
}

export function planWriteMany(options: unknown, alwaysCritical: boolean): WritePlan {
  return writeOf(fieldsOf(options, 'setMany', WRITE_MANY_OPTIONS), alwaysCritical);
}

export function invalid(subject: string, expected: string, actual: unknown): TiercacheError {
  return new TiercacheError('INVALID', `${subject} must be ${expected}, not ${show(actual)}`);
}

function show(value: unknown): string {
  if (typeof value === 'string') return quote(value);
  if (typeof value === 'function' || typeof value === 'bigint') return `a ${typeof value}`;
  if (Array.isArray(value)) return `an array of ${value.length}`;
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}

/** A misspelt `critical` that went unnoticed would quietly weaken a guarantee, so every name is checked. */
function fieldsOf(options: unknown, owner: string, known: readonly string[]): Fields {
  if (options === undefined) return {};
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid(`the options of ${owner}`, 'an object', options);
  }
  for (const name of Object.keys(options)) {
    if (known.includes(name)) continue;
    throw new TiercacheError('INVALID', `${owner} has no option ${quote(name)}; it takes ${known.join(', ')}`);
  }
  return options as Fields;
}

function flag(fields: Fields, name: string): boolean {
  const value = fields[name];
  if (value === undefined || typeof value === 'boolean') return value === true;
  throw invalid(name, 'true or false', value);
}

function wholeNumber(fields: Fields, name: string, least: number): number | undefined {
  const value = fields[name];
  if (value === undefined || (typeof value === 'number' && Number.isSafeInteger(value) && value >= least)) return value;
  throw invalid(name, `a whole number from ${least} up`, value);
}

function callOf({ timeout, signal }: Fields): CallPlan {
  const ms = timeout === undefined ? DEFAULT_TIMEOUT_MS : parseDuration(timeout);
  if (!ms || ms > MAX_TIMEOUT_MS)
    throw invalid('timeout', 'a duration from 1 ms to 24 days, like 500 or "2s"', timeout);
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw invalid('signal', 'an AbortSignal', signal);
  return { timeoutMs: Math.ceil(ms), signal };
}

function writeOf(fields: Fields, alwaysCritical: boolean): WritePlan {
  const { timeoutMs, signal } = callOf(fields);
  return {
    critical: flag(fields, 'critical') || alwaysCritical,
    noWait: flag(fields, 'noWait'),
    ifVersion: wholeNumber(fields, 'ifVersion', 0),
    timeoutMs,
    signal,
  };
}

function endpointsOf(endpoints: unknown): string[] {
  if (endpoints === undefined) {
    const listed = (process.env.TIERCACHE_CONNECT ?? '').split(',').map((address) => address.trim());
    const addresses = listed.filter((address) => address !== '');
    return addresses.length > 0 ? addressesOf(addresses, 'an address in TIERCACHE_CONNECT') : DEFAULT_ENDPOINTS;
  }
  if (Array.isArray(endpoints) && endpoints.length > 0) return addressesOf(endpoints, 'an endpoint');
  throw invalid('endpoints', 'an array of at least one "host:port"', endpoints);
}

function addressesOf(addresses: readonly unknown[], subject: string): string[] {
  return [...new Set(addresses)].map((address) => {
    if (typeof address === 'string' && parseAddress(address)?.port) return address;
    throw invalid(subject, '"host:port"', address);
  });
}

function capacityOf(nearCache: unknown): Capacity | undefined {
  if (nearCache === false) return undefined;
  const fields = fieldsOf(nearCache === true ? undefined : nearCache, 'nearCache', NEAR_CACHE_OPTIONS);
  const maxBytes = fields.maxBytes === undefined ? DEFAULT_NEAR_BYTES : parseSize(fields.maxBytes);
  if (!maxBytes) throw invalid('maxBytes', 'a size above zero, like "64mb"', fields.maxBytes);
  const eviction = Object.entries(POLICIES).find(([name]) => name === fields.eviction)?.[1];
  if (fields.eviction !== undefined && !eviction) {
    throw invalid('eviction', `one of ${Object.keys(POLICIES).join(', ')}`, fields.eviction);
  }
  return { maxBytes, maxEntries: wholeNumber(fields, 'maxEntries', 1), eviction };
}
