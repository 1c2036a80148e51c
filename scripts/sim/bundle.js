import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CORE = join(ROOT, 'packages/core/src');

export const TRANSCRIPTS = join(ROOT, 'packages/verify/transcripts');

/** Bundles the simulator into a temporary file for `use`. `rewrite` may change each source file on its way in. */
export async function withSimulator(use, rewrite = (_path, source) => source, entry = 'sim/main.ts') {
  const folder = await mkdtemp(join(tmpdir(), 'tiercache-sim-'));
  const outfile = join(folder, 'sim.mjs');
  const load = async ({ path }) => ({ contents: rewrite(path, await readFile(path, 'utf8')), loader: 'ts' });
  try {
    await build({
      entryPoints: [join(ROOT, 'packages/verify/src', entry)],
      outfile,
      bundle: true,
      format: 'esm',
      platform: 'node',
      sourcemap: 'inline',
      plugins: [{ name: 'rewrite', setup: (bundler) => bundler.onLoad({ filter: /\.ts$/ }, load) }],
    });
    return await use(outfile);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
