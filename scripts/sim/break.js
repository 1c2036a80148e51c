// `npm run breakages [-- WORD...]`: breaks the core in each listed way, and requires that the simulator catches it.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { BREAKAGES } from './breakages/index.js';
import { CORE, withSimulator } from './bundle.js';

const MAX_SEEDS = process.env.SEEDS ?? '50000';

/** Only a broken guarantee counts. An exception, or a cluster that never rests, may show a clumsy replacement. */
const COUNTS =
  '^(G[1-5]|R1|R19|R2[0-2]|scattered|linearizability|expiry|placement|groups|clear|loads|outside|transactions|watch)\\b';
const CAUGHT = /^seed (\d+) failed: (.*)/m;

/** Only seeds with the feature can show a breakage of its rule. */
const FEATURE_OF_RULE = { R18: 'outside', R19: 'standby', R20: 'scattered', R21: 'ring', R22: 'scattered' };

function hunt({ name, file, from, to, feature = FEATURE_OF_RULE[name.split(' ')[0]] }) {
  const flags = ['--seeds', MAX_SEEDS, '--only', COUNTS, ...(feature ? ['--with', feature] : [])];
  let planted = false;
  const rewrite = (path, source) => {
    if (path !== join(CORE, file)) return source;
    planted = source.split(from).length === 2;
    return source.replace(from, () => to);
  };
  return withSimulator((simulator) => {
    if (!planted) throw new Error(`"${name}" no longer matches exactly one place in ${file}`);
    return spawnSync(process.execPath, [simulator, ...flags], { encoding: 'utf8' });
  }, rewrite);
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
  const { stdout, stderr, status } = await hunt(breakage);
  const [, seed, complaint] = CAUGHT.exec(stdout) ?? [];
  if (seed && !(await passesIntact(seed))) throw new Error(`seed ${seed} fails on the intact core`);
  if (seed) console.log(`caught  ${breakage.name}\n        seed ${seed}: ${complaint.slice(0, 110)}`);
  else console.log(`MISSED  ${breakage.name}\n        ${status === 0 ? `${MAX_SEEDS} seeds passed` : stdout + stderr}`);
  if (!seed) missed++;
}
console.log(`\n${chosen.length - missed} of ${chosen.length} breakages were caught.`);
process.exitCode = missed > 0 || chosen.length === 0 ? 1 : 0;
