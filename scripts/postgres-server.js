// A throwaway Postgres server on a loopback port, for the tests and the benchmark.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { chown, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import pg from 'pg';

const DEBIAN_VERSIONS = '/usr/lib/postgresql';
const START_TIMEOUT_MS = 60_000;
const SHUTDOWN_SIGNALS = { fast: 'SIGINT', immediate: 'SIGQUIT' };

/** The path of one of Postgres's programs. Debian keeps the server's off the PATH. */
export function postgresProgram(name) {
  const versions = existsSync(DEBIAN_VERSIONS) ? readdirSync(DEBIAN_VERSIONS).sort((a, b) => b - a) : [];
  const folder = [
    ...(process.env.PATH ?? '').split(delimiter),
    ...versions.map((version) => join(DEBIAN_VERSIONS, version, 'bin')),
  ].find((candidate) => existsSync(join(candidate, name)));
  if (!folder) throw new Error(`There is no ${name}. Install the postgresql package, or put its programs on the PATH.`);
  return join(folder, name);
}

/** Postgres refuses to run as root. */
function account() {
  if (process.getuid?.() !== 0) return {};
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

export class PostgresServer {
  /** All that the server has printed. */
  log = '';
  #port;
  #settings;
  #dir;
  #account = account();
  #run;
  #abort = () => this.#run?.child.kill(SHUTDOWN_SIGNALS.immediate);

  constructor(port, settings) {
    this.#port = port;
    this.#settings = {
      port,
      listen_addresses: '127.0.0.1',
      unix_socket_directories: '',
      wal_level: 'logical',
      ...settings,
    };
  }

  /** As the superuser, who needs no password. */
  get url() {
    return `postgres://postgres@127.0.0.1:${this.#port}/postgres`;
  }

  /** Resolves once the server takes connections. After `halt`, it has the same port and data. */
  async start() {
    if (this.#run) return;
    if (!this.#dir) await this.#initialize();
    const settings = Object.entries(this.#settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    const child = spawn(postgresProgram('postgres'), ['-D', this.#dir, ...settings], {
      ...this.#account,
      cwd: this.#dir,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    child.stderr.setEncoding('utf8').on('data', (text) => {
      this.log += text;
    });
    process.once('exit', this.#abort);
    const ended = new Promise((resolve) => child.on('error', resolve).on('close', resolve)).then(() => {
      process.off('exit', this.#abort);
      this.#run = undefined;
    });
    this.#run = { child, ended };
    await this.#untilReady();
  }

  /** Stops the server and keeps its data. `immediate` is as a crash: the next start recovers from the log. */
  async halt(mode = 'fast') {
    this.#run?.child.kill(SHUTDOWN_SIGNALS[mode]);
    await this.#run?.ended;
  }

  async restart(mode = 'fast') {
    await this.halt(mode);
    await this.start();
  }

  /** Stops the server and removes its data. */
  async stop() {
    await this.halt('immediate');
    if (this.#dir) await rm(this.#dir, { recursive: true, force: true });
  }

  async #initialize() {
    this.#dir = await mkdtemp(join(tmpdir(), 'tiercache-postgres-'));
    if (this.#account.uid) await chown(this.#dir, this.#account.uid, this.#account.gid);
    const flags = ['--username=postgres', '--auth=trust', '--encoding=UTF8', '--locale=C', '--no-sync'];
    await promisify(execFile)(postgresProgram('initdb'), [...flags, this.#dir], { ...this.#account, cwd: this.#dir });
  }

  async #untilReady() {
    const deadline = performance.now() + START_TIMEOUT_MS;
    for (;;) {
      const client = new pg.Client(this.url);
      try {
        await client.connect();
        return await client.end();
      } catch (cause) {
        if (!this.#run || performance.now() > deadline) {
          throw new Error(`Postgres did not start:\n${this.log.slice(-2000)}`, { cause });
        }
      }
      await delay(20);
    }
  }
}
