import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, resolve } from 'node:path';
import { build } from 'esbuild';

const SHEBANG = '#!/usr/bin/env node\n';

/**
 * Bundles the workspaces behind `entryPoints` into dist/. A dynamic import becomes a chunk of its own, so it stays
 * lazy. If `workspaces` is given, importing any other is an error.
 */
export async function bundle({ entryPoints, workspaces, executable = false }) {
  const { outputFiles } = await build({
    absWorkingDir: process.cwd(),
    entryPoints,
    outdir: 'dist',
    chunkNames: 'chunks/[name]-[hash]',
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    plugins: [checkImports(workspaces)],
    logLevel: 'silent',
    write: false,
  });

  // Entry points go last, so that a process starting meanwhile never finds one whose chunks are missing.
  const entries = new Set(Object.keys(entryPoints).map((name) => resolve('dist', `${name}.js`)));
  for (const { path, text } of outputFiles) if (!entries.has(path)) replaceFile(path, text, 0o644);
  for (const { path, text } of outputFiles) {
    if (!entries.has(path)) continue;
    if (executable) replaceFile(path, text.startsWith('#!') ? text : SHEBANG + text, 0o755);
    else replaceFile(path, text, 0o644);
  }
}

/** Leaves npm packages out of the bundle, and refuses one that an installed tiercache would not have. */
function checkImports(workspaces) {
  const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  const refuse = (text) => ({ errors: [{ text }] });
  return {
    name: 'imports',
    setup(builder) {
      builder.onResolve({ filter: /^[^.]/ }, ({ path, kind }) => {
        if (kind === 'entry-point' || isBuiltin(path)) return undefined;
        const [first, second] = path.split('/');
        if (first === '@tiercache') {
          return !workspaces || workspaces.includes(second) ? undefined : refuse(`this bundle must not load ${path}`);
        }
        const name = first.startsWith('@') ? `${first}/${second}` : first;
        return Object.hasOwn(dependencies, name)
          ? { external: true }
          : refuse(`${name} is not among the dependencies in package.json`);
      });
    },
  };
}

function replaceFile(path, text, mode) {
  const draft = `${path}.${process.pid}.tmp`;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(draft, text, { mode });
  renameSync(draft, path);
}
