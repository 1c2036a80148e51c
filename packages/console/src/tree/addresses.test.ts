import { expect, test } from 'vitest';
import { addressesToTry } from './addresses.ts';

test.each([
  ['a local cluster', '127.0.0.1:7411', '127.0.0.1:7421', '127.0.0.1:7421', ['127.0.0.1:7411']],
  ['published ports', 'l1-1:7411', '127.0.0.1:7421', 'l2-1:7421', ['127.0.0.1:7411', 'l1-1:7411']],
  ['published ports over IPv6', 'l1-1:7411', '[::1]:7421', 'l2-1:7421', ['[::1]:7411', 'l1-1:7411']],
  ['the node that was asked', 'l2-1:7421', 'localhost:9000', 'l2-1:7421', ['localhost:9000']],
  ['a remote cluster', 'l1-1:7411', '192.0.2.7:7421', 'l2-1:7421', ['l1-1:7411']],
  ['a remote node of a local one', 'far:7411', '127.0.0.1:7421', '127.0.0.1:7421', ['far:7411']],
])('%s', (_name, node, reached, advertised, expected) => {
  expect(addressesToTry(node, { reached, advertised })).toEqual(expected);
});
