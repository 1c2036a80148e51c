import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { build } from 'esbuild';
import { noticesOf, packagesPlugin, REQUIRE_BANNER } from './packages.js';

const SHEBANG = '#!/usr/bin/env node\n';

/**
 * Bundles the workspaces behind `entryPoints` into dist/. A dynamic import becomes a chunk of its own, so it stays
 * lazy. An entry point that `workspaces` names may load only the workspaces listed for it. The npm packages of `inline`
 * are bundled too, with all that they depend on.
 */
export async function bundle({ entryPoints, workspaces = {}, inline = [], executable = false }) {
  const { outputFiles, metafile } = await build({
    absWorkingDir: process.cwd(),
    entryPoints,
    outdir: 'dist',
    chunkNames: 'chunks/[name]-[hash]',
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    plugins: [packagesPlugin({ inline })],
    banner: { js: inline.length > 0 ? REQUIRE_BANNER : '' },
    metafile: true,
    logLevel: 'silent',
    write: false,
  });

  for (const [name, allowed] of Object.entries(workspaces)) checkReach(entryPoints[name], allowed, metafile.inputs);
  if (inline.length > 0) replaceFile('dist/THIRD-PARTY-NOTICES.txt', noticesOf(Object.keys(metafile.inputs)), 0o644);

  // Entry points go last, so that a process starting meanwhile never finds one whose chunks are missing.
  const entries = new Set(Object.keys(entryPoints).map((name) => resolve('dist', `${name}.js`)));
  for (const { path, text } of outputFiles) if (!entries.has(path)) replaceFile(path, text, 0o644);
  for (const { path, text } of outputFiles) {
    if (!entries.has(path)) continue;
    if (executable) replaceFile(path, text.startsWith('#!') ? text : SHEBANG + text, 0o755);
    else replaceFile(path, text, 0o644);
  }
}

function checkReach(entryPoint, allowed, inputs) {
  const reached = new Set([entryPoint]);
  for (const importer of reached) {
    for (const { path, external } of inputs[importer].imports) {
      if (external) continue;
      const [, workspace] = /^packages\/([^/]+)\//.exec(path) ?? [];
      if (workspace && !allowed.includes(workspace)) {
        throw new Error(`${entryPoint} must not load ${path}, which ${importer} imports`);
      }
      reached.add(path);
    }
  }
}

export function replaceFile(path, text, mode) {
  const draft = `${path}.${process.pid}.tmp`;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(draft, text, { mode });
  renameSync(draft, path);
}
