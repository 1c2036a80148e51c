export { TcpProxy } from '@tiercache/verify/chaos/proxy';
export { startApp } from './app.ts';
export { CliProcess, runCli } from './cli.ts';
export {
  BRISK,
  CHAIN,
  FORK,
  PATIENT,
  prepareCluster,
  startCluster,
  useCluster,
} from './cluster.ts';
export { freshKey, freshKeys } from './keys.ts';
export { connectTo, listenOnFreePort, reservePort } from './ports.ts';
export { repeat } from './repeat.ts';
export { eventually, expiryDeadline, track, until, untilTime } from './wait.ts';
