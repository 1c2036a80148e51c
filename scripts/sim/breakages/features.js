/** Expiry, groups, loads, transactions and watches: R14 to R17. */
export const FEATURES = [
  {
    name: 'R14 a hit does not look at the expiry',
    file: 'cache/copies.ts',
    from: 'if (copy.dueAt <= time) return undefined;',
    to: '',
  },
  {
    name: 'R14 cluster time has no margin for drift',
    file: 'parent/uplink.ts',
    from: ' * MAX_CLOCK_RATIO',
    to: '',
  },
  {
    name: 'R14 a node keeps copies outside its placement',
    file: 'cache/copies.ts',
    from: ' || !this.rules.admits(key)',
    to: '',
  },
  {
    name: 'watch: a reset is not reported as a gap',
    file: 'cache/watches.ts',
    from: 'this.emit(watch, entry, !continuous)',
    to: 'this.emit(watch, entry, false)',
  },
  {
    name: 'R15 a removal does not cascade',
    file: 'database/group-index.ts',
    from: 'addGroupsOf(tagging.key);',
    to: '',
  },
  {
    name: 'R15 a critical write forgets former dependents',
    file: 'database/write-pipeline.ts',
    from: 'groups.formerSize > 0',
    to: 'false',
  },
  {
    name: 'R15 a dependent overtakes a write to its group',
    file: 'database/lock-table.ts',
    from: 'this.writers.of(group)',
    to: '[]',
  },
  {
    name: 'R16 a write to a group does not beat a load',
    file: 'database/load-leases.ts',
    from: 'superseded.add(request.key)',
    to: '',
  },
  {
    name: 'R16 two clients may load at once',
    file: 'database/load-leases.ts',
    from: 'load.lease || load.reading',
    to: 'load.reading || (load.lease && load.waiting.length < 2)',
  },
  {
    name: 'R17 a transaction does not lock what it only read',
    file: 'database/lock-table.ts',
    from: '...(checked ?? []), ',
    to: '',
  },
  {
    name: 'R17 a lapsed transaction leaves its keys in a mirror',
    file: 'database/write-pipeline.ts',
    from: 'mirrors ? [...write.affected.dependents, ...write.writtenKeys] : []',
    to: '[]',
  },
];
