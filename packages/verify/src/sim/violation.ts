/** A promise that the simulated cluster broke. It ends the run. */
export class SimViolation extends Error {}

export function demand(condition: unknown, describe: () => string): asserts condition {
  if (!condition) throw new SimViolation(describe());
}
