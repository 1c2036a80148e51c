/** A promise that the simulated cluster broke. It ends the run. */
export class SimViolation extends Error {}

export function demand(condition: unknown, complaint: () => string): asserts condition {
  if (!condition) throw new SimViolation(complaint());
}
