import { loadCluster } from '@tiercache/server/config';
import { DEFAULT_ENDPOINTS } from '../defaults.ts';
import { EXIT, type ExitStatus } from '../exit.ts';
import { LocalCluster } from '../local/local-cluster.ts';
import { note, print, printJson } from '../output.ts';
import { aborted, stopSignal } from '../signals.ts';
import { plural, table } from '../table.ts';
import type { LogFlags } from '../usage/flags.ts';

export interface UpFlags extends LogFlags {
  readonly config?: string;
  readonly l1?: number;
  readonly l2PerL1?: number;
  readonly clients?: number;
  readonly basePort?: number;
  readonly dataDir?: string;
  readonly json?: boolean;
}

export async function up(flags: UpFlags): Promise<ExitStatus> {
  const signal = stopSignal();
  const { l1, l2PerL1, clients, basePort, dataDir } = flags;
  const config = await loadCluster(flags.config, { l1, l2PerL1, clients, basePort, dataDir, faults: true });
  const cluster: LocalCluster = new LocalCluster(config, {
    log: flags,
    onNodeEnd({ node: { id }, pid }, how) {
      const command = `tiercache node --config ${shellWord(cluster.configPath)} --id ${id}`;
      announce(flags, 'warn', `${id} (pid ${pid}) ${how}, and stays down. To bring it back: ${command}`);
    },
  });
  try {
    await cluster.start(signal);
  } catch (error) {
    if (signal.aborted) return EXIT.done;
    throw error;
  }
  await (flags.json ? printJson(describe(cluster)) : print(...summary(cluster)));
  await Promise.race([aborted(signal), Promise.all([...cluster.processes.values()].map(({ ended }) => ended))]);
  if (!signal.aborted) {
    announce(flags, 'error', 'every node has ended');
    return EXIT.unavailable;
  }
  if (!flags.json) announce(flags, 'info', 'stopping the cluster');
  await cluster.stop();
  return EXIT.done;
}

/** These lines share standard error with the nodes' logs, so they follow the same format. */
function announce({ logFormat }: LogFlags, level: string, message: string): void {
  const time = new Date().toISOString();
  note(logFormat === 'json' ? JSON.stringify({ time, level, node: 'up', message }) : `tiercache: ${message}`);
}

function describe(cluster: LocalCluster) {
  const nodes = [...cluster.processes.values()].map(({ node: { id, role, address, parent }, pid }, index) => {
    return { id, role, pid, address, parent, ...(role === 'database' && index > 0 && { standby: true }) };
  });
  return { config: cluster.configPath, nodes };
}

function summary(cluster: LocalCluster): string[] {
  const { config, nodes } = describe(cluster);
  const endpoints = nodes.filter(({ role }) => role === 'l2').map(({ address }) => address);
  const standby = nodes.find((node) => node.standby);
  const serving = standby
    ? `${nodes.length - 1} nodes are serving, and ${standby.id} stands by`
    : `${plural(nodes.length, 'node')} are serving`;
  const needsConnect = endpoints[0] !== DEFAULT_ENDPOINTS[0];
  return [
    ...table([
      ['NODE', 'ROLE', 'ADDRESS', 'PARENT', 'PID'],
      ...nodes.map(({ id, role, address, parent, pid }) => [id, role, address, parent ?? '-', String(pid)]),
    ]),
    '',
    `${serving}. Ctrl-C stops them. The cluster file is ${config}`,
    'In another terminal, try:',
    ...(needsConnect ? [`  export TIERCACHE_CONNECT=${shellWord(endpoints.join(','))}`] : []),
    '  tiercache crit-write greeting hello',
    '  tiercache read greeting --trace',
    '  tiercache status',
  ];
}

function shellWord(text: string): string {
  return /^[\w./:,-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
