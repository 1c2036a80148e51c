/** R25: flow control and chunks. */
export const FLOW = [
  {
    name: 'R25 a reply that a revoke overtook is kept',
    file: 'flow/downloads.ts',
    from: "message.type === 'revoke' || message.type === 'invalidate'",
    to: "message.type === 'invalidate'",
  },
  {
    name: 'R25 a reply that an invalidation overtook is kept',
    file: 'flow/downloads.ts',
    from: "message.type === 'revoke' || message.type === 'invalidate'",
    to: "message.type === 'revoke'",
  },
  {
    name: 'R25 a reply that a reset or a discard overtook is kept',
    file: 'flow/downloads.ts',
    from: 'Math.max(known.changedAt, this.allChangedAt)',
    to: 'known.changedAt',
  },
  {
    name: 'R25 an update overtakes a reply about its key',
    file: 'flow/downloads.ts',
    from: ' && !(this.first && this.keys.has(key))',
    to: '',
  },
  {
    name: 'R25 a write overtakes the chunks of an earlier one',
    file: 'flow/uploads.ts',
    from: 'if (!blocked || isCommit(write)) return false;',
    to: 'return false;',
  },
  {
    name: 'R25 a write that was given up is sent after its chunks',
    file: 'flow/uploads.ts',
    from: 'const isExpired = now >= request.deadline;',
    to: 'const isExpired = false;',
  },
  {
    name: 'R25 a write that was given up leaves the window and is sent',
    file: 'parent/request-queue.ts',
    from: 'if (now < request.deadline) {\n        this.admit(request);',
    to: 'if (request) {\n        Object.assign(request, { deadline: now + 1000 });\n        this.admit(request);',
  },
];
