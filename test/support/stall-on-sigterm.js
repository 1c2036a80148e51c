// Preloaded into a node. In the turn after SIGTERM it stands still for longer than a closing link's grace, as it may
// on a machine where a whole cluster is stopping.
const STALL_MS = 1200;

process.once('SIGTERM', () => {
  setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, STALL_MS));
});
