import { EXIT, type ExitStatus } from '../exit.ts';
import { print, printJson } from '../output.ts';
import { describeView, drawTree, statusJson, viewJson } from '../tree/drawing.ts';
import { healthOf } from '../tree/health.ts';
import { Tree } from '../tree/tree.ts';
import type { TreeFlags } from '../usage/flags.ts';

export interface StatusFlags extends TreeFlags {
  readonly node?: string;
}

export function status(flags: StatusFlags): Promise<ExitStatus> {
  return Tree.use(flags, async (tree) => {
    const whole = flags.node === undefined;
    const probes = whole ? await tree.probeAll() : [await tree.probe(await tree.node(flags.node))];
    const serving = probes.filter((probe) => healthOf(probe) === 'serving').length;
    const standbys = probes.filter((probe) => healthOf(probe) === 'standby').map(({ node }) => node.id);
    const waiting = standbys.length > 0 ? ` Standing by: ${standbys.join(', ')}.` : '';
    if (flags.json) await printJson({ ...(whole && viewJson(probes)), nodes: probes.map(statusJson) });
    else
      await print(
        ...drawTree(probes),
        ...(whole ? ['', `${serving} of ${probes.length} nodes are serving.${waiting}`, ...describeView(probes)] : []),
      );
    return (whole ? probes.some(({ up }) => up) : serving + standbys.length > 0) ? EXIT.done : EXIT.unavailable;
  });
}
