// Module hooks that strip types, which Node.js 20 cannot do by itself.
import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';

export async function load(url, context, nextLoad) {
  if (!url.startsWith('file:') || !url.endsWith('.ts')) return nextLoad(url, context);
  const { transform } = await import('esbuild');
  const sourcefile = fileURLToPath(url);
  const { code } = await transform(await readFile(sourcefile), { loader: 'ts', target: 'node20', sourcefile });
  return { format: 'module', source: code, shortCircuit: true };
}
