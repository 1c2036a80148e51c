// Preloaded into a node. Just after SIGTERM it blocks the event loop for longer than a closing link's grace period, as
// may happen on a machine where a whole cluster is stopping.
const STALL_MS = 1200;

process.once('SIGTERM', () => {
  setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, STALL_MS));
});
