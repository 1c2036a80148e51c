const BUDGET_MS = 5;

let endsAt: number | undefined;

/**
 * Whether the links of this process have had their share of the event loop's turn. A peer can have a hundred thousand
 * messages ready, and handling them in one go would hold up everyone else's heartbeats (R13).
 */
export function isTurnBudgetSpent(): boolean {
  const now = performance.now();
  if (endsAt === undefined) {
    endsAt = now + BUDGET_MS;
    setImmediate(() => {
      endsAt = undefined;
    });
  }
  return now > endsAt;
}
