import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { checkHistory, type HistoryOp } from './index.ts';

const RUNS = { seed: 1, numRuns: Number(process.env.CHECKER_RUNS ?? 2000) };

const endOf = (op) => op.end ?? Infinity;
const writes = (op) => (op.op === 'write' || op.op === 'cas') && op.outcome !== 'conflict' && op.outcome !== 'failed';
const observes = (op) => op.op === 'read' || op.outcome === 'conflict';

/** Every order of the acknowledged writes with any of the unknown ones. */
function* orders(rest, order = []) {
  if (rest.every((op) => op.outcome === 'unknown')) yield order;
  for (const op of rest) {
    if (rest.some((other) => endOf(other) < op.start)) continue;
    const others = rest.filter((other) => other !== op);
    yield* orders(others, [...order, op]);
  }
}

/** A brute-force checker: tries every order of the writes, and every state that each read may have observed. */
function holds(ops: HistoryOp[]): boolean {
  const versionOf = (write) =>
    write.version ?? ops.find((op) => op.op === 'read' && op.value !== null && op.value === write.value)?.version;
  const called = (a, b) => a.start < b.start || (a.start === b.start && ops.indexOf(a) < ops.indexOf(b));

  for (const order of orders(ops.filter(writes))) {
    const values = [null, ...order.map((write) => write.value)];
    const versions = [0, ...order.map((write, i) => versionOf(write) ?? (order[i + 1]?.ifVersion || undefined))];
    const known = versions.filter((version) => version !== undefined);
    if (known.some((version, i) => version <= known[i - 1])) continue;
    const matches = (cas, at) => (cas.ifVersion ? versions[at] === cas.ifVersion : values[at] === (cas.expect ?? null));
    if (order.some((write, i) => write.op === 'cas' && !matches(write, i))) continue;
    const swapped = (a, i) => order.slice(i).some((b) => a.client === b.client && called(b, a));
    if (order.some(swapped)) continue;

    const at = new Map(order.map((write, i) => [write, i + 1]));
    const respects = (a, b) => {
      if (endOf(a) >= b.start || b.stale) return true;
      if (writes(b)) return at.get(b) > at.get(a);
      if (at.get(b) >= at.get(a)) return true;
      const synced = (sync) =>
        sync.op === 'sync' && sync.client === b.client && endOf(a) < sync.start && endOf(sync) < b.start;
      return !(
        !b.cached ||
        order.slice(at.get(b), at.get(a)).some((write) => write.lease === undefined) ||
        (writes(a) && (endOf(a) + a.lease < b.start || ops.some(synced))) ||
        (a.client === b.client && a.outcome === 'ok' && !a.stale)
      );
    };
    const place = ([op, ...rest]) => {
      if (!op) return true;
      const found = values.some((value, i) => {
        if (op.op === 'cas' ? matches(op, i) : value !== op.value) return false;
        if (op.version !== undefined && op.version !== versions[i]) return false;
        at.set(op, i);
        return [...at.keys()].every((other) => respects(op, other) && respects(other, op)) && place(rest);
      });
      at.delete(op);
      return found;
    };
    if (place(ops.filter(observes))) return true;
  }
  return false;
}

const drafts = fc.array(
  fc.record({
    kind: fc.constantFrom('read', 'read', 'read', 'read', 'write', 'write', 'delete', 'cas', 'sync'),
    fate: fc.constantFrom('ok', 'ok', 'ok', 'ok', 'ok', 'ok', 'applied', 'applied', 'lost', 'failed'),
    client: fc.nat(2),
    lead: fc.nat(5),
    trail: fc.nat(5),
    lag: fc.constantFrom(0, 0, 0, 1, 1, 2),
    skew: fc.constantFrom(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, -6, 6),
    weak: fc.nat(5),
  }),
  { minLength: 4, maxLength: 10 },
);

/** A register that now and then answers from the past, or acts outside the time of the call. */
function play(plan, { unknown = true, caches = false, distinctValues = Infinity } = {}): HistoryOp[] {
  const states = [{ value: null, version: undefined }];
  return plan.map(({ kind, fate, client, lead, trail, lag, skew, weak }, i) => {
    const time = { start: 3 * i + skew - lead, end: 3 * i + skew + trail };
    const op = { client: caches ? client : i, key: 'k', ...time, outcome: 'ok' };
    const past = states[Math.max(0, states.length - 1 - lag)];
    const version = past.value === null ? undefined : past.version;
    if (kind === 'sync') return { ...op, op: 'sync', key: undefined };
    if (kind === 'read') {
      return { ...op, op: 'read', value: past.value, version, cached: caches && weak > 0, stale: caches && weak === 1 };
    }
    const value = kind === 'delete' ? null : i % distinctValues;
    const write = { ...op, op: 'write', value, lease: caches && weak > 2 ? 4 : undefined };
    if (kind === 'cas') {
      Object.assign(write, { op: 'cas' }, caches && weak % 2 ? { ifVersion: version ?? 0 } : { expect: past.value });
      if (client === 0) return { ...write, outcome: 'conflict' };
    }
    if (fate === 'failed') return { ...write, outcome: 'failed' };
    if (fate !== 'lost' || !unknown) states.push({ value, version: 100 * (i + 1) });
    return fate === 'ok' || !unknown
      ? { ...write, version: 100 * (i + 1) }
      : { ...write, outcome: 'unknown', end: null };
  });
}

const withoutVersions = (ops) => ops.map((op) => ({ ...op, version: undefined }));
const passes = (ops) => checkHistory(ops).result === 'ok';

/** Runs the property, and asserts that the generator gave plenty of both valid and invalid histories. */
function forAll(property: (plan) => boolean) {
  const counts = { true: 0, false: 0 };
  fc.assert(
    fc.property(drafts, (plan) => void counts[property(plan)]++),
    RUNS,
  );
  expect(Math.min(counts.true, counts.false)).toBeGreaterThan(RUNS.numRuns / 20);
}

describe('the search', () => {
  test('agrees with brute force, and its proofs hold alone', () => {
    forAll((plan) => {
      const ops = withoutVersions(play(plan, { distinctValues: 3 }));
      const { result, violations } = checkHistory(ops);
      expect(result).toBe(holds(ops) ? 'ok' : 'violation');
      for (const { proof } of violations) {
        expect(holds(ops.filter((op) => writes(op) || proof.includes(op)))).toBe(false);
      }
      return result === 'ok';
    });
  });
});

describe('the check by versions', () => {
  test('agrees with brute force on G1 to G5 when every outcome is known', () => {
    forAll((plan) => {
      const ops = play(plan, { caches: true, unknown: false });
      expect(passes(ops)).toBe(holds(ops));
      return passes(ops);
    });
  });

  test.each([true, false])('raises no false alarm with unknown outcomes, and misses little (caches: %s)', (caches) => {
    let missed = 0;
    forAll((plan) => {
      const ops = play(plan, { caches });
      const valid = holds(ops);
      if (valid) expect(checkHistory(ops).violations).toEqual([]);
      else if (passes(ops)) missed++;
      return valid;
    });
    expect(missed).toBeLessThan(RUNS.numRuns / 200);
  });

  test('passes only what the search passes, also when values repeat', () => {
    forAll((plan) => {
      const ops = play(plan, { unknown: false, distinctValues: 3 });
      if (passes(ops)) expect(passes(withoutVersions(ops))).toBe(true);
      return passes(ops);
    });
  });

  test('passes a faultless register, with unknown outcomes and repeated values', () => {
    const faultless = (plan) =>
      plan.map((draft) => ({ ...draft, lag: 0, skew: 0, client: 1 + (draft.client % 2), lead: 0 }));
    fc.assert(
      fc.property(drafts, (plan) => passes(play(faultless(plan), { caches: true, distinctValues: 2 }))),
      RUNS,
    );
  });
});
