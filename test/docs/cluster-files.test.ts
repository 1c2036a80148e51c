import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadCluster } from '@tiercache/server/config';
import { expect, onTestFinished, test, vi } from 'vitest';
import { codeBlocksOf, markdownPages } from './markdown.ts';

const examples = markdownPages()
  .flatMap(codeBlocksOf)
  .filter(({ language, notRun }) => language === 'yaml' && !notRun);

test('the manual has examples of cluster files', () => {
  expect(examples.length).toBeGreaterThan(0);
});

test.each(examples.map(({ location, code }) => [location, code]))('the cluster file at %s loads', async (_, code) => {
  const folder = mkdtempSync(join(tmpdir(), 'tiercache-docs-'));
  onTestFinished(() => {
    vi.unstubAllEnvs();
    rmSync(folder, { recursive: true });
  });
  // Loading connects to nothing and runs no module, but an address's variable must be set and the modules must exist.
  vi.stubEnv('DB_HOST', '127.0.0.1');
  for (const [module] of code.matchAll(/\.\/[\w-]+\.js/g)) writeFileSync(join(folder, module), '');
  writeFileSync(join(folder, 'cluster.yaml'), code);
  await loadCluster(join(folder, 'cluster.yaml'));
});
