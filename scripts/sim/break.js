// `npm run breakages [-- WORD...]`: breaks the core in each listed way, and requires that the simulator catches it.
import { spawnSync } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { BREAKAGES } from './breakages/index.js';
import { CORE, TRANSCRIPTS, withSimulator } from './bundle.js';

const MAX_SEEDS = process.env.SEEDS ?? '50000';
const PLAYER = 'transcripts/play.ts';

/** Only a broken guarantee counts. An exception, or a cluster that never rests, may show a clumsy replacement. */
const COUNTS =
  '^(G[1-5]|R1|R19|R2[0-2]|scattered|linearizability|expiry|placement|groups|clear|loads|outside|transactions|watch)\\b';
const CAUGHT = /^seed (\d+) failed: (.*)/m;

/** Only seeds with the feature can show a breakage of its rule. */
const FEATURE_OF_RULE = { R18: 'outside', R19: 'standby', R20: 'scattered', R21: 'ring', R22: 'scattered' };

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

async function hunt(breakage) {
  const { name, feature = FEATURE_OF_RULE[name.split(' ')[0]] } = breakage;
  const flags = ['--seeds', MAX_SEEDS, '--only', COUNTS, ...(feature ? ['--with', feature] : [])];
  const { stdout, stderr, status } = await withBroken(breakage, (simulator) =>
    spawnSync(process.execPath, [simulator, ...flags], { encoding: 'utf8' }),
  );
  const [, seed, complaint] = CAUGHT.exec(stdout) ?? [];
  if (!seed) return { caught: false, detail: status === 0 ? `${MAX_SEEDS} seeds passed` : stdout + stderr };
  if (!(await passesIntact(seed))) throw new Error(`seed ${seed} fails on the intact core`);
  return { caught: true, detail: `seed ${seed}: ${complaint.slice(0, 110)}` };
}

/** For a schedule that seeds seldom find. Only a stated outcome that does not hold counts, and not a different log. */
async function replay(breakage) {
  const { transcript } = breakage;
  const script = await readFile(join(TRANSCRIPTS, `${transcript}.txt`), 'utf8');
  const play = async (bundle) => (await import(pathToFileURL(bundle))).play(script);
  await withSimulator(play, undefined, PLAYER);
  try {
    await withBroken(breakage, play, PLAYER);
    return { caught: false, detail: `${transcript} passed` };
  } catch (error) {
    const [complaint] = error.message.split('\n');
    return { caught: /^line \d+: expected/.test(complaint), detail: `${transcript}, ${complaint}` };
  }
}

/** A seed that fails without the breakage proves nothing about it. */
function passesIntact(seed) {
  return withSimulator(
    (simulator) => spawnSync(process.execPath, [simulator, '--from', seed, '--seeds', '1']).status === 0,
  );
}

const words = process.argv.slice(2);
const chosen = BREAKAGES.filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
let missed = 0;
for (const breakage of chosen) {
  const { caught, detail } = await (breakage.transcript ? replay(breakage) : hunt(breakage));
  console.log(`${caught ? 'caught' : 'MISSED'}  ${breakage.name}\n        ${detail}`);
  if (!caught) missed++;
}
console.log(`\n${chosen.length - missed} of ${chosen.length} breakages were caught.`);
process.exitCode = missed > 0 || chosen.length === 0 ? 1 : 0;
