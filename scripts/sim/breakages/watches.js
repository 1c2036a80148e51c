/** Ways to break the scheduling of watches, which visits only those that have something to do. */
export const WATCHES = [
  {
    name: 'R8 a reset or discard leaves the stream of a watch open',
    file: 'cache/watches.ts',
    from: 'stream.isOpen = false;',
    to: '',
  },
  {
    name: 'R8 an interrupted watch is never read again',
    file: 'cache/watches.ts',
    from: 'else if (!watch.continuous) this.schedule(watch);',
    to: '',
  },
];
