/** An upper bound on the speed of a hit under a lease: nothing but an awaited lookup and one read of the clock. */
export function open() {
  const values = new Map();
  const leaseEnd = performance.now() + 86_400_000;
  return {
    get: async (key) => (performance.now() < leaseEnd ? values.get(key) : undefined),
    set: async (key, value) => values.set(key, value),
    hits: async (key) => values.has(key),
  };
}
