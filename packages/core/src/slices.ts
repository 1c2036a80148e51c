/**
 * How many items to take in one tick from a backlog that ordinary traffic keeps adding to. The slice grows with the
 * backlog, so that it keeps up with any rate that a node can reach, but never beyond ten times `sliceKeys`.
 */
export function sliceOfBacklog(backlog: number, sliceKeys: number): number {
  return Math.min(backlog, 10 * sliceKeys, Math.max(sliceKeys, Math.ceil(backlog / 8)));
}
