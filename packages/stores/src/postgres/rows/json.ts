/** Parses and formats JSON whose numbers may have more digits than a double holds. Such numbers become strings. */

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
/** Fifteen digits always survive a double. */
const MAY_BE_LONG = /[\d.]{16}|\d[eE]/;

export function parseJson(text: string): unknown {
  return JSON.parse(MAY_BE_LONG.test(text) ? text.replace(TOKENS, (it) => (isLong(it) ? `"${it}"` : it)) : text);
}

/** `former` is the text that this value replaces. Strings that were long numbers in it are written as numbers again. */
export function formatJson(value: unknown, former?: string | null): string {
  const text = JSON.stringify(value);
  if (!former || !MAY_BE_LONG.test(former)) return text;
  const tokens = new Set(former.match(TOKENS));
  return text.replace(TOKENS, (token, at: number) => {
    const bare = token.slice(1, -1);
    const wasNumber = token[0] === '"' && !tokens.has(token) && tokens.has(bare) && isLong(bare);
    return wasNumber && text[at + token.length] !== ':' ? bare : token;
  });
}

function isLong(token: string): boolean {
  return token[0] !== '"' && digitsOf(token) !== digitsOf(String(Number(token)));
}

function digitsOf(number: string): string {
  const digits = number.replace(/[eE].*|[-.]/g, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return digits.slice(0, end).replace(/^0+/, '');
}
