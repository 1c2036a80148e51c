/** Durations and sizes as users write them. */

const MS_PER_UNIT: Readonly<Record<string, number>> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 };

const BYTES_PER_UNIT: Readonly<Record<string, number>> = {
  b: 1,
  kb: 2 ** 10,
  kib: 2 ** 10,
  mb: 2 ** 20,
  mib: 2 ** 20,
  gb: 2 ** 30,
  gib: 2 ** 30,
};

/** Milliseconds from a number or from text such as `1.5s` and `5m`; `undefined` if it is neither. */
export function parseDuration(input: unknown): number | undefined {
  return parseAmount(input, MS_PER_UNIT);
}

/** Bytes from a number or from text such as `64mb`, in powers of 1,024; `undefined` if it is neither. */
export function parseSize(input: unknown): number | undefined {
  const bytes = parseAmount(input, BYTES_PER_UNIT);
  return bytes === undefined ? undefined : Math.floor(bytes);
}

function parseAmount(input: unknown, units: Readonly<Record<string, number>>): number | undefined {
  let amount = input;
  if (typeof input === 'string') {
    const [, digits, unit] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(input.trim().toLowerCase()) ?? [];
    amount = Number(digits) * (unit ? Number(units[unit]) : 1);
  }
  return typeof amount === 'number' && amount >= 0 && amount <= Number.MAX_SAFE_INTEGER ? amount : undefined;
}

export function formatDuration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  return ms < 120_000 ? `${Number((ms / 1000).toFixed(1))} s` : `${Number((ms / 60_000).toFixed(1))} min`;
}

export function formatSize(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB'][power]}`;
}
