import type { Context } from '../context.ts';
import { cacheOf, type Entry, isExpired, type Key, keyOf, MISSING } from '../entry.ts';
import { assert, type Failure, failure } from '../errors.ts';
import { bytesOf } from '../limits.ts';
import type { LoadLeaseRequest, Read, Reply, Write } from '../messages.ts';
import { refuseWrite } from '../outcomes.ts';
import type { Upstream } from '../parent/upstream.ts';
import type { Calls, Question } from './calls.ts';
import { segmentOf } from './layout.ts';
import type { Verdict } from './messages.ts';
import { READS_SHARE, type ScatteredOptions } from './options.ts';
import { ReadCopies } from './read-copies.ts';
import { checkScatteredWrite, NO_GROUPS, notOffered } from './requests.ts';
import type { Shelf } from './shelf.ts';

export interface OriginParts {
  readonly context: Context;
  readonly options: ScatteredOptions;
  readonly upstream: Upstream;
  readonly shelf: Shelf;
  readonly calls: Calls;
  isPrimary(segment: number): boolean;
}

type Done = (reply: Reply) => void;

/** The L1 that a request comes in through. It turns the request into calls, a key each, and their verdicts into a reply. */
export class Origin {
  readonly readCopies: ReadCopies;

  constructor(private readonly parts: OriginParts) {
    this.readCopies = new ReadCopies(parts.options.maxBytes * READS_SHARE);
  }

  onRead({ id, key, critical, minVersion }: Read, deadline: number, done: Done): void {
    const { context, options, upstream } = this.parts;
    const answer = (entry: Entry) =>
      done({ type: 'value', id, entry, keep: false, source: 'l1', via: context.self.id });
    const now = context.host.now();
    const unchecked = !critical && options.caches.get(cacheOf(key))?.unchecked && upstream.leaseLeft(now) > 0;
    const own = unchecked ? this.ownCopy(key, now) : undefined;
    if (own && own.version >= minVersion && !isExpired(own, upstream.clusterTime(now))) {
      context.counters.uncheckedReads++;
      answer(own);
    } else {
      this.read(key, deadline, (result) => ('code' in result ? done({ ...result, id }) : answer(result)));
    }
  }

  /** Everyone who finds the key missing may load it, and the first result stands. */
  onClaim({ id, key, dependsOn }: LoadLeaseRequest, deadline: number, done: Done): void {
    if (dependsOn.length > 0) {
      done({ ...notOffered(cacheOf(key), NO_GROUPS), id });
      return;
    }
    this.read(key, deadline, (result) =>
      done(
        'code' in result
          ? { ...result, id }
          : { type: 'claimed', id, granted: result.kind === 'missing', version: result.version },
      ),
    );
  }

  onWrite(write: Write, deadline: number, done: Done): void {
    const { context, options, calls } = this.parts;
    const { id } = write;
    const invalid = checkScatteredWrite(write, options.caches);
    const questions = invalid ? [] : this.questionsOf(write);
    const full = invalid ? undefined : this.checkRoom(questions, bytesOf(write.mutations));
    const refusal = invalid ?? (full && refuseWrite(write.retry, full));
    if (refusal) {
      done({ ...refusal, id });
      return;
    }
    const verdicts: Verdict[] = [];
    for (const question of questions) {
      calls.add(question, deadline, (verdict) => {
        this.readCopies.delete(question.key);
        if (verdicts.push(verdict) < questions.length) return;
        if (write.clears !== undefined) this.readCopies.clear();
        done(replyOf(id, verdicts, context.self.id));
      });
    }
  }

  private read(key: Key, deadline: number, done: (result: Entry | Failure) => void): void {
    const { context, options, calls } = this.parts;
    const full = this.checkRoom([], 0);
    if (full) {
      done(full);
      return;
    }
    const segment = segmentOf(key, context.bounds);
    const askedAt = context.host.now();
    const own = this.ownCopy(key, askedAt);
    calls.add({ segment, key, haveVersion: own?.version ?? 0 }, deadline, ({ entry = own, refusal }) => {
      if (refusal) return done(failure(refusal.code, refusal.message));
      assert(entry, 'a value is left out only for an asker that has it');
      if (entry === own) context.counters.valuesSpared++;
      const lifeMs = options.caches.get(cacheOf(key))?.keepReadsMs;
      if (lifeMs === undefined || entry.kind === 'missing' || this.parts.isPrimary(segment))
        this.readCopies.delete(key);
      else this.readCopies.set(key, entry, askedAt + lifeMs);
      done(entry);
    });
  }

  /** The newer of this node's backup and its read copy, if that is a value. */
  private ownCopy(key: Key, now: number): Entry | undefined {
    const segment = segmentOf(key, this.parts.context.bounds);
    if (this.parts.isPrimary(segment)) return undefined;
    const backup = this.parts.shelf.slot(segment, key)?.item.entry;
    const read = this.readCopies.get(key, now);
    const newer = (read?.version ?? 0) > (backup?.version ?? 0) ? read : backup;
    return newer?.kind === 'missing' ? undefined : newer;
  }

  private questionsOf({
    client,
    seq,
    lowWatermark,
    retry,
    sentAt = 0,
    mutations,
    loadToken,
    clears,
  }: Write): Question[] {
    const { bounds } = this.parts.context;
    if (clears !== undefined) {
      const question = {
        key: keyOf(clears, ''),
        haveVersion: 0,
        edit: { client, seq, floor: lowWatermark, retry, date: sentAt, ...MISSING },
      };
      return Array.from({ length: bounds.segments }, (_, segment) => ({ ...question, segment }));
    }
    return mutations.map(({ key, kind, data, ifVersion, ttlMs }) => {
      // No spread: with fields added, V8 would give each of these objects a hidden class of its own.
      const edit = { client, seq, floor: lowWatermark, retry, date: sentAt, loadToken, kind, data, ifVersion, ttlMs };
      return { segment: segmentOf(key, bounds), key, haveVersion: 0, edit };
    });
  }

  /** This node will have to keep the backups. */
  private checkRoom(questions: readonly Question[], bytes: number): Failure | undefined {
    const { context, calls, shelf } = this.parts;
    const { bounds, counters, self } = context;
    const isBusy = calls.size >= bounds.requests || calls.bytes + bytes > bounds.writeBytes;
    let problem = isBusy ? failure('OVERLOADED', `${self.id} has too many requests in flight`) : undefined;
    for (const { segment, key, edit } of questions) problem ??= edit && shelf.checkRoom(self.id, segment, key, edit);
    if (problem) counters.overloads++;
    return problem;
  }
}

/** The keys of a write have different primaries, so some may be written and others not. */
function replyOf(id: number, verdicts: readonly Verdict[], via: string): Reply {
  const applied = verdicts.filter(({ refusal }) => !refusal);
  const version = applied.reduce((most, verdict) => Math.max(most, verdict.version), 0);
  const refusals = verdicts.flatMap(({ refusal }) => refusal ?? []);
  const refusal = refusals.find(({ code }) => code === 'OUTCOME_UNKNOWN') ?? refusals[0];
  if (!refusal) return { type: 'written', id, version, keep: false, via };
  if (applied.length === 0) return { ...failure(refusal.code, refusal.message), id };
  const cause = refusal.message;
  return {
    ...failure('OUTCOME_UNKNOWN', `${applied.length} of the write's ${verdicts.length} parts were applied: ${cause}`),
    id,
  };
}
