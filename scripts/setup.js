// Makes a checkout ready to run, so that `npm start` and `npm test` each work alone on a fresh clone.
// It imports only Node's own modules, since nothing else may be installed yet.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const modifiedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** Standard output is left to the command that follows, which may be printing JSON. */
function run(command, args, options) {
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2], ...options });
  if (error) console.error(`Cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

// npm writes its own copy of the lock as the last step of an install.
if (modifiedAt('node_modules/.package-lock.json') < modifiedAt('package-lock.json')) {
  console.error('Installing dependencies');
  run('npm', ['ci', '--include=dev'], { shell: process.platform === 'win32' });
}
run(process.execPath, ['scripts/build.js', '--no-types']);
