// Compares the built `tiercache verify` with known verdicts.
//
//   node scripts/check-verdicts.js FOLDER
//
// FOLDER holds the histories and verdicts.tsv: a header, then a file name and `true` (linearizable) or `false` a line.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const CLI = fileURLToPath(new URL('../dist/cli.js', import.meta.url));
const EXPECTED = new Map([
  ['true', { result: 'ok', status: 0 }],
  ['false', { result: 'violation', status: 1 }],
]);

function refuse(problem) {
  console.error(problem);
  process.exit(2);
}

function readVerdicts(table) {
  if (!existsSync(table)) refuse(`${table}: no such file`);
  const [, ...lines] = readFileSync(table, 'utf8').trimEnd().split(/\r?\n/);
  if (lines.length === 0) refuse(`${table} holds no verdicts`);
  return lines.map((line, index) => {
    const [file, verdict] = line.split('\t');
    return { file, ...(EXPECTED.get(verdict) ?? refuse(`${table}:${index + 2}: the verdict must be true or false`)) };
  });
}

/** A crash also exits with 1, so the status alone would pass for a violation. */
function verify(path) {
  return new Promise((resolve) => {
    execFile(process.execPath, [CLI, 'verify', path, '--json'], (error, stdout, stderr) => {
      resolve({ status: error ? error.code : 0, result: stdout ? JSON.parse(stdout).result : stderr.trim() });
    });
  });
}

const [folder, ...extra] = process.argv.slice(2);
if (!folder || extra.length > 0) refuse('usage: node scripts/check-verdicts.js FOLDER');
if (!existsSync(CLI)) refuse('dist/cli.js is missing; run `npm run build` first');

const verdicts = readVerdicts(join(folder, 'verdicts.tsv'));
const queue = verdicts.values();
let agreed = 0;
async function work() {
  for (const { file, result, status } of queue) {
    const got = await verify(join(folder, file));
    if (got.result === result && got.status === status) agreed++;
    else console.error(`${file}: expected ${result}, got ${got.result} (exit ${got.status})`);
  }
}
await Promise.all(Array.from({ length: availableParallelism() }, work));
console.log(`${agreed} of ${verdicts.length} verdicts agree`);
process.exitCode = agreed === verdicts.length ? 0 : 1;
