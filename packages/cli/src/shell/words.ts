import { TiercacheError } from '@tiercache/core';

const PIECE = /(\s+)|'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)|([^\s'"\\]+)|(.)/gsu;
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', '"': '"', '\\': '\\' };

/** Splits a line as a Unix shell would, without expanding anything. Double quotes also know `\n`, `\r` and `\t`. */
export function splitWords(line: string): string[] {
  const words: string[] = [];
  let word: string | undefined;
  for (const [, space, single, double, escaped, plain, stray] of line.matchAll(PIECE)) {
    if (stray !== undefined) {
      const problem = stray === '\\' ? 'ends in a backslash' : `opens a quote (${stray}) and does not close it`;
      throw new TiercacheError('INVALID', `the line ${problem}`);
    }
    if (word === undefined && plain?.startsWith('#')) break;
    if (space === undefined) {
      const unescaped = double?.replace(/\\(.)/gs, (whole, character: string) => ESCAPES[character] ?? whole);
      word = (word ?? '') + (single ?? unescaped ?? escaped ?? plain);
    } else if (word !== undefined) {
      words.push(word);
      word = undefined;
    }
  }
  return word === undefined ? words : [...words, word];
}
