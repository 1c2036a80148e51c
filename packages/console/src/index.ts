export { type RunningConsole, runConsole } from './run-console.ts';
