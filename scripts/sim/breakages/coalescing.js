/** R23: writes that share a commit. */
export const COALESCING = [
  {
    name: 'R23 a CritWrite goes with a plain Write',
    file: 'database/commit-plan.ts',
    from: 'if (critical && !leader.request.critical) break;',
    to: '',
  },
  {
    name: 'R23 a write with a condition goes with another',
    file: 'database/commit-plan.ts',
    from: 'edit.ifVersion === undefined && !edit.tags',
    to: '!edit.tags',
  },
  {
    name: 'R23 a straggler goes with another write',
    transcript: 'r23-late-writes',
    file: 'database/commit-plan.ts',
    from: 'this.admission.checkLateArrival(write) ? undefined : ',
    to: '',
  },
  {
    name: "R23 a write goes behind its client's later one",
    transcript: 'r23-late-writes',
    file: 'database/commit-plan.ts',
    from: 'if (seq < (lastSeq.get(client) ?? 0)) break;',
    to: '',
  },
  {
    name: 'R23 the reply to a superseded write fills the caches',
    file: 'database/write-pipeline.ts',
    from: 'mayKeep && version === last',
    to: 'mayKeep',
  },
  {
    name: 'R23 a superseded write leaves no receipt',
    file: 'storage.ts',
    from: 'superseded.flatMap(receiptsOf).concat(own)',
    to: 'own',
  },
  {
    name: 'R23 a watcher hears only of the last write',
    file: 'cache/watches.ts',
    from: '[...earlier, entry]',
    to: '[entry]',
  },
];
