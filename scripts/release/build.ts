// Builds the released version from this repository's history, for the compatibility tests and the benchmark.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

const COMMIT = '1555d6c2805ea782fa86cc1b0b3a614471fc1c18';
const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const CACHE = join(ROOT, '.cache');
const FOLDER = join(CACHE, `release-${COMMIT.slice(0, 7)}`);

/** The release's command, as a path, and its library, as a URL to import. They exist once `buildRelease` has run. */
export const RELEASE = {
  cli: join(FOLDER, 'dist/cli.js'),
  library: pathToFileURL(join(FOLDER, 'dist/index.js')).href,
};

/**
 * Does nothing if the release is built already. The build needs no network: its folder is inside this checkout, so it
 * finds the checkout's npm packages, and only the links to the workspaces are its own.
 */
export function buildRelease(): void {
  if (existsSync(FOLDER)) return;
  requireCommit();
  console.error(`Building the release into ${FOLDER}`);
  mkdirSync(CACHE, { recursive: true });
  // The folder gets its name only when it is whole, so an interrupted build is never taken for a finished one.
  const draft = mkdtempSync(`${FOLDER}-draft-`);
  try {
    const archive = join(draft, 'sources.tar');
    execFileSync(
      'git',
      ['archive', '--output', archive, COMMIT, 'package.json', 'tsconfig.json', 'packages', 'proto', 'scripts'],
      { cwd: ROOT },
    );
    execFileSync('tar', ['-xf', archive], { cwd: draft });
    rmSync(archive);
    linkWorkspaces(draft);
    execFileSync(process.execPath, ['scripts/build.js', '--no-types'], { cwd: draft, stdio: ['ignore', 2, 2] });
    renameSync(draft, FOLDER);
  } catch (error) {
    // Another process may have finished the same build first.
    if (!existsSync(FOLDER)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
}

function requireCommit(): void {
  const git = (...args: string[]) => spawnSync('git', args, { cwd: ROOT, encoding: 'utf8' });
  const { status, error } = git('cat-file', '-e', `${COMMIT}^{commit}`);
  if (status === 0) return;
  const problem = `Cannot build the release from commit ${COMMIT.slice(0, 7)}`;
  if (error) throw new Error(`${problem}, because git did not run: ${error.message}`);
  if (git('rev-parse', '--is-shallow-repository').stdout.trim() === 'true') {
    throw new Error(`${problem}, because this clone is shallow. Run: git fetch --unshallow`);
  }
  throw new Error(`${problem}, because ${ROOT} is not a git clone with the project's history.`);
}

function linkWorkspaces(folder: string): void {
  const links = join(folder, 'node_modules/@tiercache');
  mkdirSync(links, { recursive: true });
  for (const name of readdirSync(join(folder, 'packages'))) symlinkSync(`../../packages/${name}`, join(links, name));
}
