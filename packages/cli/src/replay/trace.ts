import { checkKey, DEFAULT_CACHE, keyOf, TiercacheError } from '@tiercache/core';
import { readLines } from '@tiercache/server/text';

/** A trace's keys, a batch at a time. Blank lines, and white space around a key, are left out. */
export async function* readTrace(path: string): AsyncGenerator<string[]> {
  let lineNumber = 0;
  let empty = true;
  for await (const lines of readLines(path)) {
    const keys: string[] = [];
    for (const line of lines) {
      lineNumber++;
      const key = line.trim();
      if (key === '') continue;
      const problem = checkKey(keyOf(DEFAULT_CACHE, key));
      if (problem) throw new TiercacheError(problem.code, `${path}:${lineNumber}: ${problem.message}`);
      keys.push(key);
    }
    if (keys.length === 0) continue;
    empty = false;
    yield keys;
  }
  if (empty) throw new TiercacheError('INVALID', `${path} holds no keys; a trace has a key on each line`);
}
