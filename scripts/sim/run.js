import { spawnSync } from 'node:child_process';
import { withSimulator } from './bundle.js';

const run = (file) =>
  spawnSync(process.execPath, ['--enable-source-maps', file, ...process.argv.slice(2)], { stdio: 'inherit' });
process.exitCode = (await withSimulator(run)).status ?? 1;
