export { startApp } from './app.ts';
export { CliProcess, type CliResult, runCli } from './cli.ts';
export {
  BRISK,
  CHAIN,
  type Client,
  Cluster,
  type ClusterSpec,
  FORK,
  PATIENT,
  prepareCluster,
  startCluster,
  useCluster,
} from './cluster.ts';
export { freshKey, freshKeys } from './keys.ts';
export { connectTo, listenOnFreePort, reservePort } from './ports.ts';
export { TcpProxy } from './proxy.ts';
export { repeat } from './repeat.ts';
export { endOfLife, eventually, track, until, untilTime } from './wait.ts';
