import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

const START_TIMEOUT_MS = 30_000;
const KEPT_OUTPUT_CHARS = 4000;

/** Owns processes, folders and clients, and ends them in reverse order. */
export class Scope {
  #cleanups = [];
  #closed;
  /** The processes that this scope started itself. */
  pids = [];

  defer(cleanup) {
    this.#cleanups.push(cleanup);
  }

  inner() {
    const scope = new Scope();
    this.defer(() => scope.close());
    return scope;
  }

  folder() {
    const path = mkdtempSync(join(tmpdir(), 'tiercache-bench-'));
    this.defer(() => rmSync(path, { recursive: true, force: true }));
    return path;
  }

  adopt(child) {
    this.pids.push(child.pid);
    const ended = once(child, 'exit').catch(() => {});
    this.defer(() => {
      child.kill();
      return ended;
    });
    return child;
  }

  /** Starts a server, and resolves with the first line of its output that matches `ready`. */
  serve(command, args, ready) {
    const child = this.adopt(spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'] }));
    let output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (chunk) => {
        output = (output + chunk).slice(-KEPT_OUTPUT_CHARS);
      });
    }
    return new Promise((resolve, reject) => {
      const fail = (reason) => reject(new Error(`${command} ${args.join(' ')} ${reason}:\n${output}`));
      setTimeout(fail, START_TIMEOUT_MS, 'was not ready in time').unref();
      child.on('error', reject).on('close', () => fail('ended before it was ready'));
      createInterface({ input: child.stdout }).on('line', (line) => ready.test(line) && resolve(line));
    });
  }

  close() {
    this.#closed ??= (async () => {
      while (this.#cleanups.length > 0) await this.#cleanups.pop()();
    })();
    return this.#closed;
  }
}

const open = new Set();
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, async () => {
    await Promise.allSettled([...open].map((scope) => scope.close()));
    process.exit(128 + constants.signals[signal]);
  });
}

/** Runs `work` in a scope that is closed when it ends, or when the run is interrupted. */
export async function withScope(work) {
  const scope = new Scope();
  open.add(scope);
  try {
    return await work(scope);
  } finally {
    await scope.close();
    open.delete(scope);
  }
}
