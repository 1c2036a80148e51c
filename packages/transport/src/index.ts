export { type Address, formatAddress, parseAddress } from './address.ts';
export { type Connection, dial, openConnection } from './dial.ts';
export { CHANNEL_OPTIONS } from './grpc.ts';
export { systemHost } from './host.ts';
export { addLinkService, createServer, listen } from './server.ts';
export { decodeValue, encodeValue, isPlainObject } from './values.ts';
