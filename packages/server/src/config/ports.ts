/** Loopback ports for the nodes that have no address. */
import { randomInt } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { TiercacheError } from '@tiercache/core';
import { parseAddress } from '@tiercache/transport/address';
import { ROLES } from './cluster.ts';
import type { PlacedNode } from './generated-tree.ts';

/** Kept for the console. The nodes' ports follow it. */
export const DEFAULT_BASE_PORT = 7400;
export const MAX_PORT = 65_535;

const LOOPBACK = '127.0.0.1';
const PORTS_PER_BLOCK = 10;
/** Above the ports of most services, and below where Linux, macOS and Windows take ephemeral ports by default. */
const QUIET_PORTS = { from: 11_000, below: 32_768 };
const MAX_PROBES = 200;

/** Takes and returns the nodes tier by tier. A `basePort` of 0 picks free ports. */
export async function assignAddresses(
  nodes: readonly PlacedNode[],
  basePort: number,
): Promise<(PlacedNode & { address: string })[]> {
  const taken = new Set(
    nodes.flatMap(({ address = '', listen = '' }) => [address, listen].map((text) => parseAddress(text)?.port)),
  );
  const ephemeral = basePort === 0 ? await ephemeralPorts() : undefined;
  const assigned = [];
  let tierStart = basePort + 1;
  for (const role of ROLES) {
    const tier = nodes.filter((node) => node.role === role);
    for (const [index, node] of tier.entries()) {
      let { address } = node;
      if (address === undefined) {
        const port = basePort === 0 ? await randomFreePort(taken, ephemeral) : nextPort(tierStart + index, taken);
        taken.add(port);
        address = `${LOOPBACK}:${port}`;
      }
      assigned.push({ ...node, address });
    }
    tierStart += PORTS_PER_BLOCK * Math.max(1, Math.ceil(tier.length / PORTS_PER_BLOCK));
  }
  return assigned;
}

type Taken = ReadonlySet<number | undefined>;
type PortRange = readonly [first: number, last: number];

function nextPort(wanted: number, taken: Taken): number {
  let port = wanted;
  while (taken.has(port)) port++;
  if (port <= MAX_PORT) return port;
  throw new TiercacheError(
    'INVALID',
    `--base-port is too high: a node would need port ${port}, and ports end at ${MAX_PORT}`,
  );
}

/**
 * Asking the kernel for port 0 would give an ephemeral port, which any outgoing connection could take while its node
 * is down. The choice is random so that clusters which start together do not race for the same ports.
 */
async function randomFreePort(taken: Taken, ephemeral: PortRange | undefined): Promise<number> {
  for (let probe = 0; probe < MAX_PROBES; probe++) {
    const port = randomInt(QUIET_PORTS.from, QUIET_PORTS.below);
    // Some hosts make every port ephemeral, and then any free one has to do.
    const isAvoided = ephemeral && port >= ephemeral[0] && port <= ephemeral[1] && probe < MAX_PROBES / 2;
    if (!isAvoided && !taken.has(port) && (await isFree(port))) return port;
  }
  throw new TiercacheError('UNAVAILABLE', `found no free port on ${LOOPBACK} in ${MAX_PROBES} tries`);
}

async function ephemeralPorts(): Promise<PortRange | undefined> {
  const setting = await readFile('/proc/sys/net/ipv4/ip_local_port_range', 'utf8').catch(() => '');
  const [first, last] = setting.split(/\s+/).map(Number);
  return first && last ? [first, last] : undefined;
}

function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once('error', () => resolve(false));
    server.listen(port, LOOPBACK, () => server.close(() => resolve(true)));
  });
}
