/**
 * Ways to break the core, each as one replacement in one of its files. They are applied to the source on its way into
 * a bundle, so the core has no switch for them. A replacement that no longer matches is an error.
 */
export const BREAKAGES = [
  {
    name: 'R2 a grant outlasts the lease of its grantor',
    file: 'children/child-links.ts',
    from: 'Math.min(settings.leaseMs, this.grantor.leaseLeft(now))',
    to: '(this.grantor.leaseLeft(now) > 0 ? settings.leaseMs : 0)',
  },
  {
    name: 'R2 a lease counts from the arrival of its grant',
    file: 'parent/uplink.ts',
    from: 'sentAt + durationMs *',
    to: 'this.context.host.now() + durationMs *',
  },
  {
    name: 'R2 no margin for drift',
    file: 'parent/uplink.ts',
    from: 'durationMs * (1 - 2 * MAX_DRIFT)',
    to: 'durationMs',
  },
  {
    name: 'R3 an update creates a copy',
    file: 'cache/cache-node.ts',
    from: 'if (this.kept.holds(push.key)) this.kept.install',
    to: 'this.kept.install',
  },
  {
    name: 'R4 a revoke is acknowledged before the holders below have',
    file: 'cache/cache-node.ts',
    from: "this.children.revoke(push.keys, () => link.send({ type: 'ack', id: push.id }));",
    to: "this.children.revoke(push.keys, () => {}); link.send({ type: 'ack', id: push.id });",
  },
  {
    name: 'R5 a read during a CritWrite is kept',
    file: 'database/reads.ts',
    from: 'const keep = !this.revoked.has(key);',
    to: 'const keep = true;',
  },
  {
    name: 'R6 a late reader is given the reply',
    file: 'cache/fetches.ts',
    from: 'if (late) this.readAgain(key, late);',
    to: 'for (const reader of late ?? []) this.finish(reader, outcome);',
  },
  {
    name: 'R7 a key is released while a child holds it',
    file: 'cache/cache-node.ts',
    from: ' || this.children.isHeld(key)',
    to: '',
  },
  {
    name: 'R7 a key is released while a request for it is in flight',
    file: 'cache/releases.ts',
    from: 'this.use.isBeingFetched(key) || beingWritten.has(key)',
    to: 'false',
  },
  {
    name: 'R7 a closed connection ends the lease',
    file: 'children/child.ts',
    from: '!this.linked && now >= this.leaseEnd',
    to: '!this.linked',
  },
  {
    name: 'R8 no reset goes down',
    file: 'cache/cache-node.ts',
    from: 'this.children.reset(done);',
    to: 'done();',
  },
  {
    name: 'R8 a reset from above leaves the lease running',
    file: 'parent/uplink.ts',
    from: "this.reset(link, () => link.send({ type: 'ack', id: message.id }));",
    to: "this.listener.onReset(link.settings.recovery, () => link.send({ type: 'ack', id: message.id }));",
  },
  {
    name: 'R9 a new link serves before the echo',
    file: 'parent/uplink.ts',
    from: "link.send({ type: 'sync', id: CATCH_UP, timeoutMs: DEFAULT_TIMEOUT_MS });",
    to: 'this.requests.resume(link);',
  },
  {
    name: 'R10 a restarted database does not wait',
    file: 'database/bookkeeper.ts',
    from: 'return now >= this.earlierLeasesEnd;',
    to: 'return true;',
  },

  {
    name: 'R1 a restart reuses versions',
    file: 'database/bookkeeper.ts',
    from: 'if (this.version >= this.saved.versionCeiling) return undefined;',
    to: '',
  },
  {
    name: 'R7 the old link gets its goodbye at once',
    file: 'parent/uplink.ts',
    from: 'if (parentIsLeaving) this.reset(link, () => link.sayGoodbye());',
    to: 'if (parentIsLeaving) { this.reset(link, () => {}); link.sayGoodbye(); }',
  },
  {
    name: 'R8 copies stay live through a reset',
    file: 'cache/copies.ts',
    from: 'this.generation++;',
    to: '',
  },
  {
    name: 'R8 revalidation confirms any suspect copy',
    file: 'children/children.ts',
    from: 'read.haveVersion > 0 && matchesSuspect(entry, read)',
    to: 'read.haveVersion > 0',
  },
  {
    name: 'R8 a confirmed copy is not listed again',
    file: 'children/children.ts',
    from: 'if (keep) this.holders.add(key, child);',
    to: 'if (keep && !matchesSuspect(entry, read)) this.holders.add(key, child);',
  },
  {
    name: 'R11 a restart forgets the receipts',
    file: 'database/receipts.ts',
    from: 'for (const receipt of recovered) this.add(receipt);',
    to: '',
  },
  {
    name: 'R11 the reply to a retry fills the caches',
    file: 'database/writes.ts',
    from: "{ type: 'written', version, keep: false }",
    to: "{ type: 'written', version, keep: true }",
  },
  {
    name: 'R11 a straggler below the floor is applied',
    file: 'database/receipts.ts',
    from: 'seq < (this.clients.get(client)?.floor ?? 0)',
    to: 'false',
  },
  {
    name: 'R11 a retry is applied after its receipt has expired',
    file: 'database/receipts.ts',
    from: 'since >= this.bookkeeper.horizon',
    to: 'true',
  },
  {
    name: "R11 a retry's refusal is not stored",
    file: 'database/writes.ts',
    from: 'if (!hasTwin) this.answer(pending, reason);',
    to: 'return this.finish(pending, reason);',
  },
  {
    name: "R11 a write lands on its client's later one",
    file: 'database/writes.ts',
    from: ' ?? receipts.checkOrder(pending.order)',
    to: '',
  },
];
