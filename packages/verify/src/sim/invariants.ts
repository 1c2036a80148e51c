import { SimViolation } from './violation.ts';
import type { World } from './world/world.ts';

/**
 * Checks a node's own invariants after every step in which the node ran. A check walks the node's tables, so it suits
 * only small clusters with few keys.
 */
export function watchInvariants(world: World): void {
  world.onStep.push(({ core, name }) => {
    try {
      core.checkInvariants();
    } catch (cause) {
      throw new SimViolation(`invariant: at ${name}, ${cause instanceof Error ? cause.message : cause}`, { cause });
    }
  });
}
