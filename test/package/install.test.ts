/** The last commit, installed as a user would install it. Nothing is built or packed in the checkout. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { CHECKOUT, Sandbox } from './sandbox.ts';

const sandbox = new Sandbox();
const clone = join(sandbox.root, 'clone');
const filesUnder = (folder) => readdirSync(folder, { recursive: true }).sort();

beforeAll(() => sandbox.run(sandbox.root, 'git', 'clone', '--quiet', CHECKOUT, clone));
afterAll(() => sandbox.remove());

const SOURCES = {
  async tarball() {
    await sandbox.npm(clone, 'ci');
    await sandbox.npm(clone, 'pack', '--pack-destination', sandbox.root);
    const tarball = readdirSync(sandbox.root).find((name) => name.endsWith('.tgz'));
    return join(sandbox.root, tarball);
  },
  git: () => `git+${pathToFileURL(clone)}`,
};

describe.each(Object.keys(SOURCES))('installed from %s', (source) => {
  let project, up, cluster, endpoint;
  const bin = () => join(project, 'node_modules/.bin/tiercache');

  beforeAll(async () => {
    project = sandbox.project(source);
    await sandbox.npm(project, 'install', await SOURCES[source]());
    up = spawn(bin(), ['up', '--base-port', '0', '--json'], { cwd: project, env: sandbox.env });
    const printed = { stdout: '', stderr: '' };
    for (const stream of Object.keys(printed)) up[stream].on('data', (text) => (printed[stream] += text));
    await vi.waitUntil(() => up.exitCode !== null || printed.stdout.endsWith('}\n'), { timeout: 120_000 });
    expect(up.exitCode, printed.stderr).toBeNull();
    cluster = JSON.parse(printed.stdout);
    endpoint = cluster.nodes.find(({ role }) => role === 'l2').address;
  });

  afterAll(async () => {
    if (up?.kill('SIGTERM')) expect(await once(up, 'exit')).toEqual([0, null]);
  });

  test('the command writes to the cluster and reads back', async () => {
    await sandbox.run(project, bin(), 'crit-write', 'greeting', 'hello', '--connect', endpoint);
    expect(await sandbox.run(project, bin(), 'read', 'greeting', '--connect', endpoint)).toBe('hello\n');
  });

  test('the console serves the dashboard, its assets and its API', async () => {
    const get = async (path) => {
      const response = await fetch(new URL(path, cluster.console));
      expect(response.status, path).toBe(200);
      return { type: response.headers.get('content-type'), text: await response.text() };
    };
    const page = await get('/');
    expect(page.type).toContain('text/html');
    const paths = [...page.text.matchAll(/<(?:script|link|img)\b[^>]*\b(?:src|href)="([^"]+)"/g)].map(
      ([, path]) => path,
    );
    const assets = await Promise.all(paths.map(get));
    const types = assets.filter(({ text }) => text !== '').map(({ type }) => type);
    expect(types).toEqual(expect.arrayContaining([expect.stringMatching('javascript'), expect.stringMatching('css')]));
    expect((await get('/nodes')).text).toContain(endpoint);
    expect(JSON.parse((await get('/openapi.json')).text).paths).toHaveProperty(['/nodes']);
  });

  test('an application compiles under strict nodenext, and runs', async () => {
    // A folder further down, so that the installed package cannot lean on the application's own dependencies.
    const app = sandbox.project(`${source}/app`);
    for (const name of ['keyv', '@keyv/serialize', '@opentelemetry/api']) {
      cpSync(join(CHECKOUT, 'node_modules', name), join(app, 'node_modules', name), { recursive: true });
    }
    copyFileSync(new URL('application.mts', import.meta.url), join(app, 'main.mts'));
    const flags = ['--strict', '--exactOptionalPropertyTypes', '--module', 'nodenext', '--target', 'es2022'];
    await sandbox.run(app, join(CHECKOUT, 'node_modules/.bin/tsc'), ...flags, 'main.mts');
    const result = JSON.parse(await sandbox.run(app, process.execPath, 'main.mjs', endpoint));
    expect(result).toEqual({ name: 'Ada', code: 'INVALID', keyv: 'hello', endpoint, storeContract: 'function' });
  });

  test('proto/ is whole', () => {
    const files = filesUnder(join(project, 'node_modules/tiercache/proto'));
    expect(files).toContainEqual(expect.stringMatching(/cache\.proto$/));
    expect(files).toEqual(filesUnder(join(clone, 'proto')));
  });

  test('nothing was compiled, and the prebuilt add-ons load', async () => {
    expect(sandbox.nativeBuilds()).toEqual([]);
    const buildOutput = /(^|\/)build\/(Release|Debug|Makefile|config\.gypi)$|\.o$/;
    expect(filesUnder(join(project, 'node_modules')).filter((file) => buildOutput.test(file))).toEqual([]);
    const script = `require('lmdb'); require('msgpackr-extract'); process.report.getReport().sharedObjects.join('\\n')`;
    const loaded = await sandbox.run(project, process.execPath, '--input-type=commonjs', '--print', script);
    expect(loaded).toMatch(/@lmdb\/lmdb-.*\.node/);
    expect(loaded).toMatch(/@msgpackr-extract\/msgpackr-extract-.*\.node/);
  });
});

test('a native build would be noticed', async () => {
  const other = new Sandbox();
  onTestFinished(() => other.remove());
  const addon = other.project('addon');
  writeFileSync(join(addon, 'binding.gyp'), '{ "targets": [] }');
  await expect(other.npm(addon, 'install')).rejects.toThrow('npm install');
  expect(other.nativeBuilds()).toContain(addon);
});
