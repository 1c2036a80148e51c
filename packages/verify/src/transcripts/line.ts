import { DEFAULT_CACHE, type Key, keyOf, MISSING, parseDuration, type Value } from '@tiercache/core';

class LineError extends Error {}

/** An outcome differs from the one that its command states. */
export class UnmetExpectation extends Error {}

/** One command of a transcript. A command takes the parts that it knows, and whatever is left over is an error. */
export class Line {
  private readonly words: string[];
  private expected: string[] | undefined;

  constructor(
    text: string,
    /** The line's number in the file. */
    readonly number: number,
  ) {
    const [, command = text, expected] = /^(.*?)=>(.*)$/.exec(text) ?? [];
    this.words = wordsOf(command);
    this.expected = expected === undefined ? undefined : wordsOf(expected);
  }

  /** Runs the action, and prefixes any error with this line's number unless the error already names a line. */
  withLineNumber<T>(action: () => T): T {
    try {
      return action();
    } catch (error) {
      if (error instanceof LineError || !(error instanceof Error)) throw error;
      throw new LineError(`line ${this.number}: ${error.message}`, { cause: error });
    }
  }

  peek(): string | undefined {
    return this.words[0];
  }

  word(what: string): string {
    const word = this.words.shift();
    if (word === undefined) throw new Error(`${what} is missing`);
    return word;
  }

  /** The next word, which must be a name in the table. */
  choice<T>(what: string, table: Readonly<Record<string, T>>): T {
    const word = this.word(what);
    const chosen = Object.hasOwn(table, word) ? table[word] : undefined;
    if (chosen === undefined) throw new Error(`"${word}" is not ${what}; use ${Object.keys(table).join(', ')}`);
    return chosen;
  }

  key(): Key {
    return parseKey(this.word('a key'));
  }

  duration(): number {
    return millisecondsOf(this.word('a duration'));
  }

  rest(): string[] {
    return this.words.splice(0);
  }

  flag(name: string): boolean {
    return this.take((word) => word === name) !== undefined;
  }

  /** The text of `name=text`. */
  option(name: string): string | undefined {
    return this.take((word) => word.startsWith(`${name}=`))?.slice(name.length + 1);
  }

  numberOption(name: string): number | undefined {
    const text = this.option(name);
    if (text !== undefined && !/^\d+(\.\d+)?$/.test(text)) throw new Error(`${name} takes a number, not "${text}"`);
    return text === undefined ? undefined : Number(text);
  }

  /** The items of `name=a,b`. */
  listOption(name: string): string[] {
    return this.option(name)?.split(',') ?? [];
  }

  durationOption(name: string): number | undefined {
    const text = this.option(name);
    return text === undefined ? undefined : millisecondsOf(text);
  }

  /** The words after `=>`. A command that has an outcome must state it. */
  expectation(): Expectation {
    const { expected } = this;
    if (!expected?.length) throw new Error('the expected outcome is missing; state it after "=>"');
    this.expected = undefined;
    return new Expectation(expected);
  }

  finish(): void {
    if (this.words.length > 0) throw new Error(`"${this.words.join(' ')}" is not understood`);
    if (this.expected) throw new Error('this command has no outcome to expect');
  }

  private take(matches: (word: string) => boolean): string | undefined {
    const index = this.words.findIndex(matches);
    return index < 0 ? undefined : this.words.splice(index, 1)[0];
  }
}

/** The part of an outcome that the author wrote down, and that regenerating therefore cannot change. */
export class Expectation {
  constructor(private readonly words: readonly string[]) {}

  /** Whether it has a word `name=...`. */
  mentions(name: string): boolean {
    return this.words.some((word) => word.startsWith(`${name}=`));
  }

  /** Each expected word must appear in the outcome, except `took<T` and `took>T`, which bound a call's duration. */
  check(outcome: string, tookMs?: number): void {
    const actual = wordsOf(outcome);
    for (const word of this.words) {
      const [, relation, limit = ''] = /^took([<>])(.+)$/.exec(word) ?? [];
      if (!relation || tookMs === undefined) {
        if (!actual.includes(word)) throw new UnmetExpectation(`expected ${word}, but got: ${outcome}`);
      } else if (relation === '<' ? tookMs >= millisecondsOf(limit) : tookMs <= millisecondsOf(limit)) {
        throw new UnmetExpectation(`expected ${word}, but it took ${tookMs}ms`);
      }
    }
  }
}

/** `x` is in the default cache, and `memory/x` in the cache named `memory`. */
export function parseKey(word: string): Key {
  return word.includes('/') ? word : keyOf(DEFAULT_CACHE, word);
}

export function parseValue(word: string): Value {
  if (word === 'missing') return MISSING;
  const [, character, count] = /^(.)\*(\d+)$/.exec(word) ?? [];
  return { kind: 'text', data: character?.repeat(Number(count)) ?? word };
}

function wordsOf(text: string): string[] {
  return text.split(/\s+/).filter(Boolean);
}

function millisecondsOf(text: string): number {
  const ms = parseDuration(text);
  if (ms === undefined) throw new Error(`"${text}" is not a duration`);
  return ms;
}
