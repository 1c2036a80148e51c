import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { DEFAULT_SETTINGS, TiercacheError } from '@tiercache/core';
import fc from 'fast-check';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { formatCluster, loadCluster, parentAddresses, tierAbove } from './index.ts';

const folder = mkdtempSync(join(tmpdir(), 'tiercache-config-'));
const path = join(folder, 'c.yaml');
writeFileSync(join(folder, 'own.js'), '');
afterAll(() => rmSync(folder, { recursive: true }));
afterEach(() => vi.unstubAllEnvs());

function load(content, overrides = {}) {
  writeFileSync(path, content);
  return loadCluster(path, overrides);
}

async function mistakes(content, overrides = {}) {
  const error = await load(content, overrides).catch((error) => error);
  expect(error).toMatchObject({ name: 'TiercacheError', code: 'INVALID' });
  return error.message.replaceAll(`${path}:`, '');
}

const portOf = (address) => Number(address.split(':').at(-1));
const outline = ({ nodes }) =>
  [...nodes.values()].map(({ id, address, parent }) => `${id} ${portOf(address)} ${parent ?? '-'}`);
const ports = ({ nodes }) => [...nodes.values()].map(({ address }) => portOf(address));
const variable = (name) => `\${${name}}`;

describe('a generated tree', () => {
  test('by default', async () => {
    const config = await loadCluster(undefined);
    expect(outline(config).join(', ')).toBe(
      'db 7401 -, l1-1 7411 db, l1-2 7412 db, l2-1 7421 l1-1, l2-2 7422 l1-1, l2-3 7423 l1-2, l2-4 7424 l1-2, ' +
        'client-1 7431 l2-1, client-2 7432 l2-3',
    );
    expect(config).toMatchObject({ settings: DEFAULT_SETTINGS, faults: false });
    expect(config.nodes.get('db').dataDir).toBe(resolve('.tiercache/data'));
    expect(['l2-1', 'client-1'].map((id) => config.nodes.get(id).maxBytes / 2 ** 20)).toEqual([256, 64]);
    expect([...config.caches]).toEqual([['default', { store: 'embedded' }]]);
    expect(await load('# nothing yet\n')).toEqual(config);
  });

  test('each node knows its parents in order (R12)', async () => {
    const config = await loadCluster(undefined);
    const parents = ['db', 'l1-2', 'l2-3', 'client-2'].map((id) => parentAddresses(config, id).map(portOf));
    expect(parents).toEqual([[], [7401], [7412, 7401], [7423, 7424, 7421, 7422]]);
    expect(() => parentAddresses(config, 'clent-1')).toThrow('did you mean "client-1"?');
  });

  test('flags win over the file, but for faults', async () => {
    const flags = { l1: 1, clients: 0, l2PerL1: undefined, basePort: 9000, faults: true };
    const config = await load('faults: false\ntree: { l1: 3, l2PerL1: 1 }', flags);
    expect(outline(config)).toEqual(['db 9001 -', 'l1-1 9011 db', 'l2-1 9021 l1-1']);
    expect(config.faults).toBe(false);
    expect((await load('', flags)).faults).toBe(true);
  });

  test('wide tiers do not share ports', async () => {
    const config = await load('tree: { l1: 11, l2PerL1: 10, clients: 25 }');
    expect(new Set(ports(config)).size).toBe(1 + 11 + 110 + 25);
  });

  test('a seed gives one unbalanced tree', async () => {
    const tree = async (seed) => [
      ...(await load(`tree: { l1: 8, l2PerL1: 3, unbalanced: true, seed: ${seed} }`)).nodes.values(),
    ];
    const nodes = await tree(1);
    const widths = nodes
      .filter(({ role }) => role === 'l1')
      .map(({ id }) => nodes.filter(({ parent }) => parent === id).length);
    expect(new Set(widths)).toEqual(new Set([1, 2, 3]));
    expect(await tree(1)).toEqual(nodes);
    expect(await tree(2)).not.toEqual(nodes);
  });

  test('free ports are distinct, not ephemeral, and differ from one cluster to the next', async () => {
    const [first, second] = [ports(await load('', { basePort: 0 })), ports(await load('', { basePort: 0 }))];
    expect(new Set(first.filter((port) => port > 10_000 && port < 32_768)).size).toBe(9);
    expect(second).not.toEqual(first);
  });
});

describe('a listed tree', () => {
  const FILE = `# café
lease: 1.1s
nodes:
  edge: { role: l2, address: "127.0.0.1:7411", listen: "0.0.0.0:7411", maxBytes: 1gb }
  client-a:
  l1-a: &small { maxBytes: 1mb }
  db: { dataDir: data }
  l2-b: { <<: *small }
caches:
  users: { maxBytes: 2kb, eviction: s3-fifo }
`;

  test('gets what it leaves out', async () => {
    const config = await load(FILE);
    expect(outline(config)).toEqual([
      'db 7401 -',
      'l1-a 7412 db',
      'edge 7411 l1-a',
      'l2-b 7422 l1-a',
      'client-a 7431 edge',
    ]);
    expect(config.settings.leaseMs).toBe(1100);
    expect(config.nodes.get('db').dataDir).toBe(join(folder, 'data'));
    expect(config.nodes.get('edge')).toMatchObject({ listen: '0.0.0.0:7411', maxBytes: 2 ** 30 });
    expect(config.nodes.get('l2-b').maxBytes).toBe(2 ** 20);
    expect(config.caches.get('users')).toEqual({ store: 'embedded', maxBytes: 2048, eviction: 's3-fifo' });
    expect((await load(FILE, { dataDir: 'here' })).nodes.get('db').dataDir).toBe(resolve('here'));
  });

  test('reads the same as Windows saves it', async () => {
    const saved = Buffer.from(`\ufeff${FILE.replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(await load(saved)).toEqual(await load(FILE));
  });
});

test('caches resolve from the folder of the file, and read back the same', async () => {
  const config = await load(`caches:
  pages: { store: memory, ttl: 90d, idle: 1.1s, eviction: lru, placement: [l1, l2-1] }
  prices: { store: module, path: own.js, timeout: 2s, eviction: ./own.js, placement: ./own.js }
  cold: { placement: [] }`);
  const own = join(folder, 'own.js');
  expect(Object.fromEntries(config.caches)).toEqual({
    default: { store: 'embedded' },
    pages: { store: 'memory', ttlMs: 90 * 864e5, idleMs: 1100, eviction: 'lru', placement: ['l1', 'l2-1'] },
    prices: { store: 'module', path: own, timeoutMs: 2000, eviction: own, placement: own },
    cold: { store: 'embedded', placement: [] },
  });
  expect(config.settings.idle).toEqual([{ cache: 'pages', idleMs: 1100 }]);
  expect(await load(formatCluster(config))).toEqual(config);
});

describe('variables', () => {
  test('fill in values, and are never read as YAML or as further variables', async () => {
    const awkward = `/a: b #\n"${variable('OTHER')}" $$ $&`;
    vi.stubEnv('DIR', awkward);
    vi.stubEnv('PORT', '9001');
    const config = await load(
      `# ${variable('UNSET')}\nnodes:\n  db:\n    dataDir: ${variable('DIR')}\n    address: db:${variable('PORT')}`,
    );
    expect(config.nodes.get('db')).toMatchObject({ dataDir: awkward, address: 'db:9001' });
    vi.unstubAllEnvs();
    expect(await load(formatCluster(config))).toEqual(config);
  });

  test('serve as numbers and flags', async () => {
    vi.stubEnv('N', '0');
    vi.stubEnv('ON', 'true');
    const config = await load(`faults: ${variable('ON')}\ntree:\n  clients: ${variable('N')}`);
    expect([config.faults, config.nodes.size]).toEqual([true, 7]);
  });

  test('stay out of messages', async () => {
    vi.stubEnv('SECRET', 'hunter2');
    expect(await mistakes(`lease: ${variable('SECRET')}`)).toBe(
      `1: lease must be a duration such as 2s or 200ms, not the value of "${variable('SECRET')}"`,
    );
  });
});

describe('mistakes', () => {
  const nodes = (...lines) => ['nodes:', ...lines].join('\n  ');

  test.each([
    ['faults: true\nleese: 2s', /^2: unknown key "leese"; did you mean "lease"\?$/],
    ['suspect_after: 2s', /^1: .*did you mean "suspectAfter"/],
    ['dataDir: /data', /^1: .*belongs in a node/],
    ['tree:\n  l2: 2\n  lease: 1s', /^2: unknown key "l2" in tree.*\n3: .*belongs at the top level$/],
    ['lease: 2', /^1: .*did you mean 2s\?/],
    ['lease: 30', /^1: .*did you mean 30s\?/],
    ['lease:', /^1: lease must be a duration.*not nothing/],
    ['lease:2s', /^1: .*space missing after the colon/],
    ['faults: true\nlease: 500ms', /^2: .*raise lease to 1000ms or more, or lower heartbeat to 100ms$/],
    ['lease: 10s\nheartbeat: 1s', /^2: suspectAfter \(1000ms by default\).*raise suspectAfter to 2020ms/],
    ['heartbeat: 5ms', /^1: heartbeat must be at least 20ms/],
    ['heartbeat: 100.4ms', /^1: .*whole milliseconds; did you mean 100ms/],
    ['faults: yes', /^1: faults must be true or false/],
    ['routing: mesh', /^1: routing cannot be "mesh"; expected tree or ring/],
    [
      'caches:\n  a: { store: redis }',
      /^2: caches.a.store cannot be "redis"; expected embedded, memory, module, postgres or scattered/,
    ],
    ['caches:\n  a:\n    store: module', /^3: .*needs a path/],
    ['caches:\n  a:\n    path: ./own.js', /^3: caches.a.path is only for "store: module"/],
    ['caches:\n  a:\n    store: module\n    path: ./gone.js', /^4: .*"\.\/gone.js", which does not exist; a relative/],
    ['caches:\n  a: { store: module, path: . }', /^2: .*not a file/],
    ['caches:\n  a: { eviction: gone.js, placement: ./gone.js }', /^2: .*eviction.*not exist.*\n2: .*placement/],
    ['caches:\n  a: { timeout: 5m }', /^2: .*did you mean "ttl"/],
    ['caches:\n  a: { maxAge: 5m }', /^2: unknown key "maxAge".*did you mean "ttl"/],
    ['caches:\n  a: { ttl: 0 }', /^2: caches.a.ttl cannot be zero; leave it out for entries that never expire/],
    ['caches:\n  a: { ttl: -1 }', /^2: .*must be a duration.*leave it out/],
    ['caches:\n  a: { ttl: 60 }', /^2: .*did you mean 60s/],
    ['caches:\n  a: { idle: 0.5ms }', /^2: .*did you mean 1ms/],
    ['caches:\n  a: { idle: 30d }', /^2: .*at most 24d/],
    ['caches:\n  a: { placement: [l1, l2_3] }', /^2: .*neither a node nor a role; did you mean "l2-3"/],
    ['caches:\n  a: { placement: l2 }', /^2: .*brackets missing/],
    ['caches:\n  a: { placement: [[l2]] }', /^2: .*must list names/],
    ['caches:\n  a: { eviction: s3fifo }', /^2: .*did you mean "s3-fifo"/],
    ['caches:\n  a: { maxBytes: 256 }', /^2: .*did you mean 256mb/],
    ['caches:\n  a/b:', /^2: .*a cache's name is/],
    ['lease: 2s\nfaults: true\nlease: 3s', /^3: duplicate key "lease", first on line 1/],
    ['tree:\n\tl1: 2', /^2: .*indented with a tab/],
    ['lease: 2s\n---\nlease: 3s', /^2: a second YAML document/],
    ['lease: 2s\ntree: *other', /^2: no anchor &other/],
    ['```yaml\nlease: 2s\n```', /^1: .*Markdown/],
    ['lease:\u00a02s\nfaults: true', /^1: .*special space "\\u00a0"/],
    ['- lease', /^1: the cluster file must be a mapping.*not a list/],
    [`\nlease: ${variable('TIERCACHE_UNSET')}`, /^2: the environment variable TIERCACHE_UNSET is not set$/],
    [`lease: ${variable('A:-2s')}`, /^1: .*does not name a variable/],
    [`tree: { l1: ${variable('N')} }`, /^1: .*needs quotes/],
    [`tree: { l1: 1 }\n${nodes('db:')}`, /^1: .*keep one of the two/],
    [nodes('l1-1:'), /^1: no node is the database/],
    [nodes('db:', 'spare: { role: database }'), /^3: spare is a second database/],
    [nodes('db:', 'edge:'), /^3: node edge has no role/],
    [nodes('db:', 'a: { role: L1 }'), /^3: .*did you mean "l1"\?/],
    [nodes('db:', 'l2-1:'), /^3: .*add a node with "role: l1"/],
    [nodes('db:', 'l1-1:', 'l1-2:', 'l2-1:'), /^5: l2-1 has no parent; add "parent:" with l1-1 or l1-2/],
    [nodes('db:', 'l1-1:', 'l2-1:', '  parent: l1_1'), /^5: .*is not a node; did you mean "l1-1"\?/],
    [nodes('db:', 'l1-1:', 'l2-1: { parent: db }'), /^4: .*the parent of an L2 is an L1; expected l1-1/],
    [nodes('db: { parent: db }'), /^2: .*has no parent/],
    [nodes('db: { address: "localhost:1" }', 'l1-1: { address: "127.0.0.1:1" }'), /^3: .*same address as db/],
    [nodes('db: { address: "db:1" }', 'l1-1:'), /^3: l1-1 needs an address/],
    [nodes('db: { address: 7401 }'), /^2: .*"127.0.0.1:7401"/],
    [nodes('db: { address: "0.0.0.0:1" }'), /^2: .*put it under "listen"/],
    [nodes('db:', 'l1-1: { dataDir: /data }'), /^3: .*dataDir belongs to the database/],
    [Buffer.from('lease: 2s\n# caf\xe9', 'latin1'), /^2: .*not valid UTF-8/],
  ])('%j', async (content, expected) => {
    expect(await mistakes(content)).toMatch(expected);
  });

  test('in flags, and a missing file', async () => {
    expect(await mistakes(nodes('db:'), { l1: 3 })).toMatch(/^1: --l1 cannot reshape/);
    expect(await mistakes('', { l2PerL1: 0 })).toMatch(/^--l2-per-l1 must be a whole number from 1/);
    expect(await mistakes('', { basePort: 65_530 })).toMatch(/^--base-port is too high/);
    await expect(loadCluster(`${path}.x`)).rejects.toThrow(`${path}.x: no such file`);
  });
});

describe('properties', () => {
  test('a formatted cluster loads as the same cluster', async () => {
    const names = fc.oneof(
      fc.stringMatching(/^[\w.:-]{1,8}$/),
      fc.constantFrom('__proto__', '007', 'null', '1e3', '---'),
    );
    const pieces = fc.oneof(
      fc.constantFrom('$', '{', '}', '\n', ' ', '#', ': ', '"', '\\', '\r', '\x85', '\ufeff'),
      fc.string({ unit: 'grapheme', maxLength: 2 }),
    );
    const cluster = fc.record({
      tree: fc.record({
        l1: fc.integer({ min: 1, max: 4 }),
        clients: fc.nat(3),
        unbalanced: fc.boolean(),
        seed: fc.nat(),
      }),
      heartbeat: fc.integer({ min: 20, max: 400 }),
      recovery: fc.constantFrom('flush', 'revalidate'),
      caches: fc.dictionary(names, fc.record({ maxBytes: fc.integer({ min: 1 }).map((bytes) => `${bytes}b`) })),
    });
    await fc.assert(
      fc.asyncProperty(cluster, fc.string({ unit: pieces }), async (file, name) => {
        const config = await load(JSON.stringify(file), { dataDir: `/${name}` });
        const again = await load(formatCluster(config));
        expect(again).toEqual(config);
        expect([...again.nodes.keys()]).toEqual([...config.nodes.keys()]);
      }),
    );
  });

  test('any content gives a cluster, or a mistake with its line', async () => {
    const words =
      'nodes: tree: caches: db: l1-1: role: parent: address: lease: l1: __proto__: <<: &a *a !!set !!binary !x { } [ ] , - ? | " ~ 2 1s --- %YAML ${';
    const soup = fc.string({
      unit: fc.constantFrom(...words.split(' ').map((word) => `${word} `), '\n', '\n  ', '\n    ', '\t'),
      size: 'small',
    });
    await fc.assert(
      fc.asyncProperty(
        fc.oneof({ arbitrary: soup, weight: 6 }, fc.string({ unit: 'binary' }), fc.uint8Array()),
        async (content) => {
          const outcome = await load(content).catch((error) => error);
          if (!(outcome instanceof Error)) return void expect(outcome.nodes.size).toBeGreaterThan(0);
          expect(outcome).toBeInstanceOf(TiercacheError);
          expect(outcome.message.slice(path.length)).toMatch(/^:[1-9]\d*: \S/);
        },
      ),
      { numRuns: 500 },
    );
  });
});

describe('a ring and scattered caches', () => {
  const RING = `routing: ring
nodes: { db: {}, l1-1: {}, l1-2: { weight: 2.5 }, l2-1: {}, l2-2: {} }
caches:
  carts: { store: scattered, ttl: 1h, maxBytes: 8mb, keepReads: 5s, unchecked: true }
`;

  test('are resolved, and written so that they read back the same', async () => {
    const config = await load(RING);
    expect(config.routing).toBe('ring');
    expect(config.nodes.get('l1-2').weight).toBe(2.5);
    expect(config.caches.get('carts')).toEqual({
      store: 'scattered',
      ttlMs: 3_600_000,
      maxBytes: 2 ** 23,
      keepReadsMs: 5000,
      unchecked: true,
    });
    expect(await load(formatCluster(config))).toEqual(config);
  });

  test('an L2 dials the database alone, and enters the scattered caches at its home', async () => {
    const config = await load(RING);
    expect(parentAddresses(config, 'l2-2').map(portOf)).toEqual([7401]);
    expect(tierAbove(config, config.nodes.get('l2-2')).map(portOf)).toEqual([7412, 7411]);
  });

  test.each([
    ['nodes: { db: {}, l1-1: { weight: 0 } }', /weight must be a number above 0.*stop it/],
    ['nodes: { db: {}, l1-1: { weight: 101 } }', /at most 100/],
    ['nodes: { db: {}, l1-1: { weight: -1 } }', /above 0/],
    ['nodes: { db: { weight: 2 } }', /weight belongs to an L1/],
    ['caches: { a: { store: scattered, eviction: lru } }', /a.eviction is not for a scattered cache.*OVERLOADED/],
    ['caches: { a: { store: scattered, idle: 1m } }', /a.idle is not for a scattered cache/],
    ['caches: { a: { store: scattered, placement: [l1] } }', /a.placement is not for a scattered cache/],
    ['caches: { a: { store: scattered, table: t } }', /a.table is not for a scattered cache/],
    ['caches: { a: { keepReads: 5s } }', /a.keepReads is only for "store: scattered"/],
    ['caches: { a: { store: scatered } }', /did you mean "scattered"/],
    ['nodes: { db: {} }\ncaches: { a: { store: scattered } }', /^2: .*add two nodes with "role: l1"/],
  ])('%j is refused', async (content, expected) => {
    expect(await mistakes(content)).toMatch(expected);
  });
});
