import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const entry = fileURLToPath(new URL('../../packages/verify/src/scale/main.ts', import.meta.url));
const { outputFiles } = await build({
  entryPoints: [entry],
  bundle: true,
  format: 'esm',
  platform: 'node',
  write: false,
});
// Without a name, each line of a stack trace would hold the whole bundle.
await import(`data:text/javascript,${encodeURIComponent(`${outputFiles[0].text}\n//# sourceURL=scale.js`)}`);
