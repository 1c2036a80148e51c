/** A guarantee that the simulated cluster broke. It ends the run. */
export class SimViolation extends Error {}

/**
 * Ends the run with a violation unless the condition holds. Start the description with the name of the rule or feature,
 * such as `G3:` or `groups:`, because `npm run breakages` decides by that first word whether a failure counts.
 */
export function demand(condition: unknown, describe: () => string): asserts condition {
  if (!condition) throw new SimViolation(describe());
}
