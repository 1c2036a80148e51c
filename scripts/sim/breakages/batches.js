const BATCHING = '../../transport/src/batching';

/** R27: batches on a link. Their code is in the transport, and `file` is relative to the core. */
export const BATCHES = [
  {
    name: 'R27 a critical write joins a batch of plain writes',
    file: `${BATCHING}/packing.ts`,
    from: 'write.critical === first.critical',
    to: 'true',
  },
  {
    name: 'R27 a reply joins a batch whatever its version',
    file: `${BATCHING}/packing.ts`,
    from: 'reply.version === first.version + count',
    to: 'true',
  },
  {
    name: "R27 another write's update is left out",
    file: `${BATCHING}/batcher.ts`,
    from: 'const { key, entry } = this.heldUpdate;',
    to: 'const { key, entry } = this.heldUpdate; if (this.unanswered.has(reply.id)) return true;',
  },
];
