interface Family {
  readonly comments: Set<string>;
  readonly samples: string[];
}

/** Merges several nodes' Prometheus texts, so that each metric is described once and its samples are adjacent. */
export function mergeMetrics(texts: readonly string[]): string {
  const families = new Map<string, Family>();
  for (const text of texts) {
    let family: Family | undefined;
    for (const line of text.split('\n')) {
      const name = /^# (?:HELP|TYPE) (\S+)/.exec(line)?.[1];
      if (name !== undefined) {
        family = families.get(name) ?? { comments: new Set(), samples: [] };
        families.set(name, family);
        family.comments.add(line);
      } else if (line !== '') family?.samples.push(line);
    }
  }
  const lines = [...families.values()].flatMap(({ comments, samples }) => [...comments, ...samples]);
  return lines.map((line) => `${line}\n`).join('');
}

/**
 * The `tiercache_node_up` metric. Prometheus's own `up` covers only the console, which answers while nodes are down.
 */
export function reachability(nodes: readonly { id: string; role: string }[], answered: ReadonlySet<string>): string {
  return [
    '# HELP tiercache_node_up Whether the node answered the console.',
    '# TYPE tiercache_node_up gauge',
    ...nodes.map(({ id, role }) => `tiercache_node_up{node="${id}",role="${role}"} ${Number(answered.has(id))}`),
  ].join('\n');
}
