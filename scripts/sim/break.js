// `npm run breakages [-- [--record] WORD...]`: breaks the core in each listed way, and requires that the simulator
// catches it. The seed that last did so is tried first, and `--record` saves the seeds of this run.
import { execFile } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { BREAKAGES } from './breakages/index.js';
import { CORE, TRANSCRIPTS, withSimulator } from './bundle.js';

const MAX_SEEDS = process.env.SEEDS ?? '50000';
const AT_ONCE = 2;
const RECORD = new URL('breakages/seeds.json', import.meta.url);
const PLAYER = 'transcripts/play.ts';
const RACES = 'sim/scattered/races.ts';

/** Only a broken guarantee counts. An exception, or a cluster that never rests, may show a clumsy replacement. */
const COUNTS =
  '^(G[1-5]|R1|R19|R2[0-2]|scattered|linearizability|expiry|placement|groups|clear|loads|outside|transactions|watch)\\b';
const CAUGHT = /^seed (\d+) failed: (.*)/m;

/** Only seeds with the feature can show a breakage of its rule. */
const FEATURE_OF_RULE = { R18: 'outside', R19: 'standby', R20: 'scattered', R21: 'ring', R22: 'scattered' };

const load = (bundle) => import(pathToFileURL(bundle));
const readRecord = async () => JSON.parse(await readFile(RECORD, 'utf8'));
const intactModules = new Map();

/** The module on the intact core. What fails there too proves nothing about a breakage. */
function intact(entry) {
  if (!intactModules.has(entry)) intactModules.set(entry, withSimulator(load, undefined, entry));
  return intactModules.get(entry);
}

/** As `withSimulator`, on a core with the breakage. */
function withBroken({ name, file, from, to }, use, entry) {
  let planted = false;
  const rewrite = (path, source) => {
    if (path !== join(CORE, file)) return source;
    planted = source.split(from).length === 2;
    return source.replace(from, () => to);
  };
  const checked = (bundle) => {
    if (!planted) throw new Error(`"${name}" no longer matches exactly one place in ${file}`);
    return use(bundle);
  };
  return withSimulator(checked, rewrite, entry);
}

/** One job, so that the seed found is always the lowest. */
function runSeeds(simulator, flags) {
  return new Promise((resolve) =>
    execFile(process.execPath, [simulator, '--jobs', '1', '--only', COUNTS, ...flags], (error, stdout, stderr) => {
      const [, seed, complaint] = CAUGHT.exec(stdout) ?? [];
      if (seed) resolve({ caught: true, seed: Number(seed), detail: `seed ${seed}: ${complaint.slice(0, 110)}` });
      else resolve({ caught: false, detail: error ? stdout + stderr : `${MAX_SEEDS} seeds passed` });
    }),
  );
}

async function hunt(breakage, lastSeed) {
  const { name, feature = FEATURE_OF_RULE[name.split(' ')[0]] } = breakage;
  const result = await withBroken(breakage, async (simulator) => {
    const again = lastSeed && (await runSeeds(simulator, ['--from', `${lastSeed}`, '--seeds', '1']));
    return again?.caught ? again : runSeeds(simulator, ['--seeds', MAX_SEEDS, ...(feature ? ['--with', feature] : [])]);
  });
  const { simulate } = await intact('sim/simulate.ts');
  const failure = result.caught && simulate(result.seed).failure;
  return failure ? { caught: false, detail: `seed ${result.seed} fails on the intact core: ${failure}` } : result;
}

/** For a schedule that seeds seldom find. `play` takes the module `entry`, and its complaint must match `counts`. */
async function replay(breakage, title, entry, play, counts) {
  play(await intact(entry));
  const broken = await withBroken(breakage, load, entry);
  try {
    play(broken);
    return { caught: false, detail: `${title} passed` };
  } catch (error) {
    const [complaint] = error.message.split('\n');
    return { caught: counts.test(complaint), detail: `${title}, ${complaint}` };
  }
}

async function attempt(breakage, lastSeed) {
  const { transcript, race } = breakage;
  if (race) return replay(breakage, race, RACES, ({ RACES }) => RACES[race](), new RegExp(COUNTS));
  if (!transcript) return hunt(breakage, lastSeed);
  const script = await readFile(join(TRANSCRIPTS, `${transcript}.txt`), 'utf8');
  // Only a stated outcome that does not hold counts, and not a different log.
  return replay(breakage, transcript, PLAYER, ({ play }) => play(script), /^line \d+: expected/);
}

/** Breakages that were not run, or were missed, keep their seeds. */
async function saveRecord(found) {
  const seeds = { ...(await readRecord()), ...found };
  const hunted = BREAKAGES.filter(({ transcript, race }) => !transcript && !race);
  const record = Object.fromEntries(hunted.map(({ name }) => [name, seeds[name]]));
  await writeFile(RECORD, `${JSON.stringify(record, null, 2)}\n`);
}

const { values, positionals: words } = parseArgs({ options: { record: { type: 'boolean' } }, allowPositionals: true });
const chosen = BREAKAGES.filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
const recorded = await readRecord();
const waiting = [...chosen];
const found = {};
let missed = 0;

const asMiss = (error) => ({ caught: false, detail: error.message });

async function work() {
  for (let breakage = waiting.shift(); breakage; breakage = waiting.shift()) {
    const { caught, seed, detail } = await attempt(breakage, recorded[breakage.name]).catch(asMiss);
    console.log(`${caught ? 'caught' : 'MISSED'}  ${breakage.name}\n        ${detail}`);
    if (!caught) missed++;
    if (seed && seed !== recorded[breakage.name]) found[breakage.name] = seed;
  }
}

await Promise.all(Array.from({ length: AT_ONCE }, work));
console.log(`\n${chosen.length - missed} of ${chosen.length} breakages were caught.`);
const hunts = Object.keys(found).length;
if (values.record) await saveRecord(found);
else if (hunts > 0) console.log(`${hunts} needed a new seed. To save those: npm run breakages -- --record`);
process.exitCode = missed > 0 || chosen.length === 0 ? 1 : 0;
