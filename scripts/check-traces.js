// Replays key traces through a node's table of copies, and compares the hit counts with known figures.
//
//   node scripts/check-traces.js FOLDER
//
// FOLDER holds NAME.txt.gz, a key a line, and expected.tsv, with the columns trace, capacity (in entries), lru_hits
// and s3fifo_hits. The `lru` policy must match lru_hits exactly. The hit ratio of the default policy may be at most one
// percentage point below that of s3fifo_hits.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';
import { build } from 'esbuild';

const COLUMNS = ['trace', 'capacity', 'lru_hits', 's3fifo_hits'];
const ALLOWED_SHORTFALL = 0.01;
const ENTRY = { version: 1, kind: 'text', data: '' };

function refuse(problem) {
  console.error(problem);
  process.exit(2);
}

function linesOf(path) {
  if (!existsSync(path)) refuse(`${path}: no such file`);
  const bytes = readFileSync(path);
  return `${path.endsWith('.gz') ? gunzipSync(bytes) : bytes}`.trimEnd().split(/\r?\n/);
}

function readExpected(path) {
  const [header, ...rows] = linesOf(path).map((line) => line.split('\t'));
  if (rows.length === 0) refuse(`${path} holds no figures`);
  return rows.map((row, index) => {
    const [trace, ...figures] = COLUMNS.map((name) => row[header.indexOf(name)]);
    if (!trace || !figures.every((figure) => /^\d+$/.test(figure))) {
      refuse(`${path}:${index + 2}: a row needs ${COLUMNS.join(', ')}`);
    }
    const [capacity, lru, s3fifo] = figures.map(Number);
    return { trace, capacity, lru, s3fifo };
  });
}

async function importCore() {
  const contents = `export { Copies } from './cache/copies.ts';
    export { Counters } from './counters.ts';
    export { POLICIES } from './eviction/policies.ts';`;
  const resolveDir = fileURLToPath(new URL('../packages/core/src', import.meta.url));
  const { outputFiles } = await build({ stdin: { contents, resolveDir }, bundle: true, format: 'esm', write: false });
  return import(`data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`);
}

const [folder, ...extra] = process.argv.slice(2);
if (!folder || extra.length > 0) refuse('usage: node scripts/check-traces.js FOLDER');
const rows = readExpected(join(folder, 'expected.tsv'));
const { Copies, Counters, POLICIES } = await importCore();

function hitsOf(keys, maxEntries, eviction) {
  const copies = new Copies({ maxBytes: Infinity, maxEntries, eviction }, undefined, new Counters(), () => {});
  let hits = 0;
  for (const key of keys) {
    if (copies.use(copies.find(key), 0)) hits++;
    else copies.install(key, ENTRY, 0);
  }
  return hits;
}

for (const { trace, capacity, lru, s3fifo } of rows) {
  const keys = linesOf(join(folder, `${trace}.txt.gz`)).map((name) => `trace/${name}`);
  const lruHits = hitsOf(keys, capacity, POLICIES.lru);
  const lead = (hitsOf(keys, capacity, undefined) - s3fifo) / keys.length;
  const ok = lruHits === lru && lead >= -ALLOWED_SHORTFALL;
  const points = `${lead < 0 ? '' : '+'}${(100 * lead).toFixed(2)} points`;
  console.log(
    `${ok ? 'ok' : 'FAILED'} ${trace} at ${capacity}: lru ${lruHits} hits, expected ${lru}; default ${points} on S3-FIFO`,
  );
  if (!ok) process.exitCode = 1;
}
