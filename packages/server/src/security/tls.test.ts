import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { credentialsOf, serverTlsOf } from './index.ts';

const folder = mkdtempSync(join(tmpdir(), 'tiercache-pem-'));
const at = (name) => join(folder, name);
const tls = { cert: at('a.pem'), key: at('a.key'), ca: at('a.pem'), mutual: true };
const node = { id: 'db', role: 'database' };

beforeAll(() => {
  for (const name of ['a', 'b']) {
    const command = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=${name}`;
    execFileSync('openssl', [...command.split(' '), '-keyout', at(`${name}.key`), '-out', at(`${name}.pem`)], {
      stdio: 'ignore',
    });
  }
  writeFileSync(at('damaged.pem'), readFileSync(at('a.pem'), 'utf8').replace(/\n.{8}/, '\n'));
});
afterEach(() => vi.useRealTimers());
afterAll(() => rmSync(folder, { recursive: true }));

test.each([
  [{ cert: at('none.pem') }, /^tls.cert names .*none.pem, which does not exist/],
  [{ ca: folder }, /^tls.ca .* not a file/],
  [{ cert: at('a.key') }, /^tls.cert .* holds no certificate/],
  [{ cert: at('damaged.pem') }, /^tls.cert .* damaged/],
  [{ key: at('a.pem') }, /^tls.key .* holds no private key/],
  [{ key: at('b.key') }, /^tls.key .* is not the key of the certificate in .*a.pem/],
  [{ ca: at('b.pem') }, /^tls.cert .* is not signed by an authority in .*b.pem/],
])('a bad file is named: %#', (change, message) => {
  expect(() => serverTlsOf({ tls: { ...tls, ...change } }, node)).toThrow(message);
});

test('an expired certificate is refused', () => {
  vi.setSystemTime(Date.now() + 2 * 864e5);
  expect(() => serverTlsOf({ tls }, node)).toThrow('expired on');
});

test("the console's own pair may come from another authority", () => {
  const own = { id: 'console', tls: { cert: at('b.pem'), key: at('b.key') } };
  expect(serverTlsOf({ tls }, own).cert).toEqual(readFileSync(at('b.pem')));
});

test('a node dials with the first token of its role, and the console with none', () => {
  const tokens = new Map(
    ['admin', 'node', 'node'].map((role, i) => [`t${i}`, { token: `${i}`.repeat(16), roles: [role] }]),
  );
  const [cert, key] = [tls.cert, tls.key].map((path) => readFileSync(path));
  expect(credentialsOf({ tls, tokens }, node)).toEqual({ token: '1'.repeat(16), tls: { ca: cert, cert, key } });
  expect(credentialsOf({ tls: { ...tls, mutual: false }, tokens }, { id: 'console' })).toEqual({ tls: { ca: cert } });
});
