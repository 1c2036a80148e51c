/** Helpers for the messages about mistakes in a cluster file. */

const MAX_SHOWN = 80;
const MAX_LISTED = 12;

/** A value from the file, short and safe for a terminal. */
export function show(value: unknown): string {
  if (value === null || value === undefined) return 'nothing';
  if (Array.isArray(value)) return 'a list';
  if (typeof value === 'object') return 'a mapping';
  if (typeof value !== 'string') return String(value);
  const text = withoutPasswords(value);
  return printable(JSON.stringify(text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}...` : text));
}

/** Masks passwords in any text, because a url may have been written under the wrong key, or parsed as a key. */
export function withoutPasswords(text: string): string {
  return text.replace(/(:\/\/[^\s:/]*:).*@/gs, '$1***@').replace(/(password\s*=\s*)[^\s&"]+/gi, '$1***');
}

/** Escapes invisible characters, which are often the cause of the mistake. */
export function printable(text: string): string {
  return text.replace(/(?! )[\p{C}\p{Z}]/gu, (unseen) => `\\u${unseen.codePointAt(0)?.toString(16).padStart(4, '0')}`);
}

export function listOf(words: readonly string[]): string {
  if (words.length > MAX_LISTED) return `${words.slice(0, MAX_LISTED).join(', ')}, ...`;
  return words.length < 2 ? words.join('') : `${words.slice(0, -1).join(', ')} or ${words.at(-1)}`;
}

/** Suggests the choices that `word` is probably a typo of. If there are none, lists all the choices. */
export function didYouMean(word: string, choices: readonly string[]): string {
  const likely = closest(word, choices);
  return likely.length > 0 ? `did you mean ${listOf(likely.map(show))}?` : `expected ${listOf(choices)}`;
}

/** The choices that are nearest to `word`, if any is near enough for `word` to be a typo. */
export function closest(word: string, choices: readonly string[]): string[] {
  const typed = simplify(word.slice(0, MAX_SHOWN));
  const limit = Math.max(1, Math.floor(typed.length / 3));
  const distances = choices.map(simplify).map((choice) => {
    const sharesStart =
      Math.min(typed.length, choice.length) >= 4 && (choice.startsWith(typed) || typed.startsWith(choice));
    return Math.min(editDistance(typed, choice), sharesStart ? limit : Number.POSITIVE_INFINITY);
  });
  const best = Math.min(limit, ...distances);
  return choices.filter((_, i) => distances[i] === best);
}

function simplify(word: string): string {
  return word
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[\s_-]/g, '');
}

/** Insertions, deletions, replacements and swaps of neighbours each count as one. */
function editDistance(a: string, b: string): number {
  const table: number[] = [];
  const at = (i: number, j: number) => (i === 0 || j === 0 ? i + j : (table[(i - 1) * b.length + j - 1] ?? 0));
  for (let i = 1; i <= a.length; i++) {
    for (let j = 1; j <= b.length; j++) {
      const edit = Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, at(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]));
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      table.push(swapped ? Math.min(edit, at(i - 2, j - 2) + 1) : edit);
    }
  }
  return at(a.length, b.length);
}
