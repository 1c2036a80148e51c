import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const CLI = fileURLToPath(new URL('../../dist/cli.js', import.meta.url));

/** Settings of the machine, not of the test. Extra certificates make Node parse its whole trust store at each start. */
const UNINHERITED = /^(TIERCACHE_|NODE_EXTRA_CA_CERTS$)/;

export function inheritedEnv() {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !UNINHERITED.test(name)));
}

export interface CliOptions {
  /** The path of the command to run. By default it is this checkout's build. */
  program?: string;
  env?: Record<string, string>;
  cwd?: string;
}

export interface CliResult {
  /** Null if a signal ended the process. */
  code: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

const running = new Set<CliProcess>();

// The last resort, for a test file that ends without its hooks.
process.on('exit', () => {
  for (const { child } of running) child.kill('SIGKILL');
});

/** The built `tiercache` command as a process, with all that it has printed so far. */
export class CliProcess {
  readonly child: ChildProcessWithoutNullStreams;
  readonly exited: Promise<CliResult>;
  stdout = '';
  stderr = '';

  constructor(args: readonly string[], { program = CLI, env, cwd }: CliOptions = {}) {
    this.child = spawn(process.execPath, [program, ...args], { cwd, env: { ...inheritedEnv(), ...env } });
    running.add(this);
    this.child.stdout.setEncoding('utf8').on('data', (text) => {
      this.stdout += text;
    });
    this.child.stderr.setEncoding('utf8').on('data', (text) => {
      this.stderr += text;
    });
    // A command may exit without reading its input.
    this.child.stdin.on('error', () => {});
    this.exited = new Promise((resolve, reject) => {
      this.child.on('error', reject).on('close', (code, signal) => {
        running.delete(this);
        resolve({ code, signal, stdout: this.stdout, stderr: this.stderr });
      });
    });
  }

  get running(): boolean {
    return running.has(this);
  }

  /** Sends a signal that ends the process, and waits until it has. */
  end(signal: NodeJS.Signals = 'SIGKILL'): Promise<CliResult> {
    this.child.kill(signal);
    return this.exited;
  }
}

/** Runs one command to its end. A command that hangs is killed, so that it does not outlive its test. */
export async function runCli(args: readonly string[], options: CliOptions & { input?: string | Uint8Array } = {}) {
  const command = new CliProcess(args, options);
  command.child.stdin.end(options.input);
  const timer = setTimeout(() => command.end(), 50_000);
  return command.exited.finally(() => clearTimeout(timer));
}
