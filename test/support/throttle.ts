import { createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { connectTo, listenOnFreePort } from './ports.ts';

const STEP_MS = 10;

/** A process that was held up catches up on at most this much time, so that the link never carries a large burst. */
const MAX_CREDIT_MS = 100;

/**
 * Starts a proxy that carries a limited rate in each direction of each connection, and returns its address. Like a
 * router with deep buffers, it accepts data at any speed, so the sender cannot tell from its socket that it is slow.
 */
export async function throttledProxyTo(address: string, bitsPerSecond: number): Promise<string> {
  const sockets = new Set<Socket>();
  const server = createServer((near) => {
    const far = connectTo(address);
    for (const socket of [near, far]) sockets.add(socket.setNoDelay().on('error', () => {}));
    forward(near, far, bitsPerSecond / 8000);
    forward(far, near, bitsPerSecond / 8000);
  });
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return listenOnFreePort(server);
}

function forward(from: Socket, to: Socket, bytesPerMs: number): void {
  const queue: Buffer[] = [];
  let steppedAt = performance.now();
  const timer = setInterval(() => {
    const now = performance.now();
    let credit = Math.floor(Math.min(now - steppedAt, MAX_CREDIT_MS) * bytesPerMs);
    steppedAt = now;
    while (credit > 0) {
      const data = queue.shift();
      if (!data) return;
      to.write(data.subarray(0, credit));
      if (data.length > credit) queue.unshift(data.subarray(credit));
      credit -= data.length;
    }
  }, STEP_MS);
  from.on('data', (data: Buffer) => queue.push(data));
  from.on('close', () => {
    clearInterval(timer);
    to.destroy();
  });
}
