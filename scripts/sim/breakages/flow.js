/** R25: flow control and chunks. */
export const FLOW = [
  {
    name: 'R25 a reply that a revoke overtook is kept',
    transcript: 'r25-revoke-overtakes-large-reply',
    file: 'flow/downloads.ts',
    from: "message.type === 'revoke' || message.type === 'invalidate'",
    to: "message.type === 'invalidate'",
  },
  {
    name: 'R25 a reply that an invalidation overtook is kept',
    transcript: 'r25-write-overtakes-large-reply',
    file: 'flow/downloads.ts',
    from: "message.type === 'revoke' || message.type === 'invalidate'",
    to: "message.type === 'revoke'",
  },
  {
    name: 'R25 a reply that a reset or a discard overtook is kept',
    transcript: 'r25-reset-overtakes-large-reply',
    file: 'flow/downloads.ts',
    from: 'Math.max(known.changedAt, this.allChangedAt)',
    to: 'known.changedAt',
  },
  {
    name: 'R25 an update overtakes a reply about its key',
    transcript: 'r25-write-overtakes-large-reply',
    file: 'flow/downloads.ts',
    from: ' && !(this.first && this.keys.has(key))',
    to: '',
  },
  {
    name: 'R25 a write overtakes the chunks of an earlier one',
    transcript: 'r25-small-writes-and-a-large-one',
    file: 'flow/uploads.ts',
    from: 'if (!blocked || isCommit(write)) return false;',
    to: 'return false;',
  },
  {
    name: "R25 a transaction's commit waits for the write window",
    transcript: 'r25-commit-passes-full-window',
    file: 'flow/write-window.ts',
    from: ' && !isCommit(write)',
    to: '',
  },
];
