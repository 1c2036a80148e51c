import { fork } from 'node:child_process';
import { on, once } from 'node:events';
import { onTestFinished } from 'vitest';
import { inheritedEnv } from './cli.ts';
import type { TestNode } from './node.ts';

/** Runs one task of `app-main.js` in a process of its own, which ends with the test at the latest. */
export function startApp({ address }: TestNode, task: string, input: object) {
  const args = [address, task, JSON.stringify(input)];
  const child = fork(new URL('./app-main.js', import.meta.url), args, { execArgv: [], env: inheritedEnv() });
  const exited = once(child, 'exit');
  const messages = on(child, 'message');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(kill);
  return {
    kill,
    send: (message: string) => child.send(message),
    async next() {
      const exitedEarly = exited.then(() => Promise.reject(new Error(`the application exited during ${task}`)));
      return (await Promise.race([messages.next(), exitedEarly])).value[0];
    },
  };
}
