import { expect, test } from 'vitest';
import { splitWords } from './words.ts';

test.each([
  ['  write  a\t1 ', ['write', 'a', '1']],
  [`write 'two words' "it's"`, ['write', 'two words', "it's"]],
  [`write k '' ""`, ['write', 'k', '', '']],
  [String.raw`a\ b "x\n\"y\\" 'x\n' "c:\dir"`, ['a b', 'x\n"y\\', 'x\\n', 'c:\\dir']],
  [`a"b c"'d'`, ['ab cd']],
  [`read a#b '#c' # it's a comment`, ['read', 'a#b', '#c']],
  ['# nothing', []],
  ['\ufeffread é😀', ['read', 'é😀']],
])('splits %j', (line, words) => {
  expect(splitWords(line)).toEqual(words);
});

test.each([
  ['write a "b', /opens a quote \("\)/],
  ["write a 'b", /opens a quote \('\)/],
  ['write a b\\', /ends in a backslash/],
])('refuses %j', (line, message) => {
  expect(() => splitWords(line)).toThrow(message);
});
