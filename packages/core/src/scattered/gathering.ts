import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Layout } from './layout.ts';
import type { Finding, Item, Survey } from './messages.ts';
import { PARCEL_BYTES, type Post, weightOf } from './post.ts';
import type { Shelf, Slot } from './shelf.ts';

/** Segments that one primary gathers at a time, unless a `clear` waits for more. */
const WINDOW = 8;

/** One segment that its new primary does not know yet. */
class Gathering {
  /** Keys that every member has answered for, and those that they are being asked about. */
  readonly known = new Set<Key>();
  readonly wanted = new Set<Key>();
  started = false;
}

/** A question to every other member. */
interface Round {
  readonly segment: number;
  readonly keys: readonly Key[];
  waiting: number;
}

interface Question {
  readonly to: string;
  readonly round: Round;
  readonly survey: Survey;
  /** In `awakeMs`. */
  againAt: number;
}

export interface GatheringListener {
  /** The slot is the newest copy in the cluster, and its holders are all listed. */
  onKnown(slot: Slot): void;
  onProgress(segment: number): void;
}

/**
 * Makes a member the primary of the segments that a view has given it. It asks every other member for its copies, in
 * chunks, and keeps the newest of each key. A key that a request needs is asked for ahead of its turn.
 *
 * A member answers only once it has the view, and from then on takes no copy that was sent under an earlier one. So the
 * old primary has stopped, and nothing newer can turn up later. A join and a crash need no different treatment.
 */
export class Gatherings {
  private readonly segments = new Map<number, Gathering>();
  private readonly questions = new Map<number, Question>();
  private lastId = 0;
  private underWay = 0;

  constructor(
    private readonly context: Context,
    private readonly layout: Layout,
    private readonly shelf: Shelf,
    private readonly post: Post,
    private readonly listener: GatheringListener,
  ) {}

  get size(): number {
    return this.segments.size;
  }

  has(segment: number): boolean {
    return this.segments.has(segment);
  }

  add(segment: number): void {
    this.segments.set(segment, new Gathering());
    for (const slot of this.shelf.segment(segment).slots.values()) {
      slot.holders = [];
      slot.backup = undefined;
    }
  }

  /** Whether these keys are known, or with none, the whole segment. If not, they are asked for. */
  require(segment: number, keys: readonly Key[]): boolean {
    const gathering = this.segments.get(segment);
    if (!gathering) return true;
    if (keys.length === 0) {
      this.start(segment, gathering);
      return false;
    }
    const unknown = keys.filter((key) => !gathering.known.has(key));
    const unasked = unknown.filter((key) => !gathering.wanted.has(key));
    for (const key of unasked) gathering.wanted.add(key);
    this.context.counters.keysGatheredEarly += unasked.length;
    if (unasked.length > 0) this.askAll(segment, unasked);
    return unknown.length === 0;
  }

  onFinding(from: string, { id, highest, items, more }: Finding): void {
    const question = this.questions.get(id);
    if (question?.to !== from) return;
    this.questions.delete(id);
    const { round } = question;
    const gathering = this.segments.get(round.segment);
    if (!gathering) return;
    const segment = this.shelf.segment(round.segment);
    segment.highest = Math.max(segment.highest, highest);
    // A key that is known may have been written, deleted and forgotten since this chunk was made.
    for (const item of items) if (!gathering.known.has(item.key)) this.adopt(from, item);
    const last = items.at(-1);
    if (more && last) this.ask(from, round, last.key);
    else if (--round.waiting === 0) this.finish(round, gathering);
  }

  tick(): void {
    this.advance();
    for (const question of this.questions.values()) if (this.context.awakeMs >= question.againAt) this.send(question);
  }

  private advance(): void {
    for (const [segment, gathering] of this.segments) {
      if (this.underWay >= WINDOW) return;
      this.start(segment, gathering);
    }
  }

  private start(segment: number, gathering: Gathering): void {
    if (gathering.started) return;
    gathering.started = true;
    this.underWay++;
    this.askAll(segment, []);
  }

  private askAll(segment: number, keys: readonly Key[]): void {
    const round = { segment, keys, waiting: this.layout.others.length };
    for (const { id } of this.layout.others) this.ask(id, round, '');
  }

  private ask(to: string, round: Round, after: string): void {
    const survey = { id: ++this.lastId, segment: round.segment, keys: round.keys, after };
    const question = { to, round, survey, againAt: 0 };
    this.questions.set(survey.id, question);
    this.send(question);
  }

  private send(question: Question): void {
    const { to, survey } = question;
    question.againAt = this.context.awakeMs + this.context.settings.suspectAfterMs;
    this.post.to(to, survey.keys.join().length + survey.after.length).surveys.push(survey);
  }

  private adopt(from: string, item: Item): void {
    const slot = this.shelf.keep(item);
    slot.addHolder(from);
    if (slot.item.stamp === item.stamp) slot.backup ??= from;
  }

  private finish({ segment, keys }: Round, { known }: Gathering): void {
    const { slots } = this.shelf.segment(segment);
    for (const key of keys.length > 0 ? keys : slots.keys()) {
      const slot = slots.get(key);
      if (slot && !known.has(key)) this.listener.onKnown(slot);
    }
    for (const key of keys) known.add(key);
    if (keys.length === 0) {
      this.segments.delete(segment);
      this.context.counters.segmentsGathered++;
      this.underWay--;
      this.advance();
    }
    this.listener.onProgress(segment);
  }
}

/** The other side: tells a new primary what this member has. */
export class Witness {
  /** The keys, in order, of the segments that are being read out. */
  private readonly listings = new Map<number, Key[]>();

  constructor(
    private readonly context: Context,
    private readonly shelf: Shelf,
    private readonly post: Post,
  ) {}

  onSurvey(from: string, survey: Survey): void {
    const { slots, highest } = this.shelf.segment(survey.segment);
    const { items, more } =
      survey.keys.length > 0
        ? { items: survey.keys.flatMap((key) => slots.get(key)?.item ?? []), more: false }
        : this.chunk(survey);
    const bytes = items.reduce((sum, item) => sum + weightOf(item), 0);
    this.post.to(from, bytes).findings.push({ id: survey.id, highest, items, more });
  }

  private chunk({ segment, after }: Survey): Pick<Finding, 'items' | 'more'> {
    const { slots } = this.shelf.segment(segment);
    const keys = this.listings.get(segment) ?? [...slots.keys()].sort();
    const items: Item[] = [];
    let bytes = 0;
    for (const key of keys) {
      const item = key > after ? slots.get(key)?.item : undefined;
      if (!item) continue;
      if (items.length >= this.context.bounds.chunkKeys || bytes >= PARCEL_BYTES) {
        this.listings.set(segment, keys);
        return { items, more: true };
      }
      items.push(item);
      bytes += weightOf(item);
    }
    this.listings.delete(segment);
    return { items, more: false };
  }
}
