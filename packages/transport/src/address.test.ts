import { expect, test } from 'vitest';
import { formatAddress, parseAddress } from './address.ts';

test.each([
  ['127.0.0.1:7421', '127.0.0.1', 7421],
  ['l2_1.cache-net:65535', 'l2_1.cache-net', 65535],
  ['[::1]:0', '::1', 0],
])('%s reads and prints back', (text, host, port) => {
  expect(parseAddress(text)).toEqual({ host, port });
  expect(formatAddress({ host, port })).toBe(text);
});

test.each(['', 'db', 'db:', ':1', 'db:65536', 'db:-1', '::1:80', '[db]:80', 'http://db:80', 'a b:80', 'db:80\n'])(
  '%j is not an address',
  (text) => expect(parseAddress(text)).toBeUndefined(),
);
