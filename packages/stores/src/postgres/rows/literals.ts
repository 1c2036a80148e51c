/** Parses and formats Postgres's text format for rows and arrays. */

/** A row's columns as Postgres's text. */
export type Fields = readonly (string | null)[];

export type Nested = string | null | readonly Nested[];

/** Parses concatenated row literals, such as `(1,"a b")(2,)`. */
export function parseRecords(text: string): Fields[] {
  const records: Fields[] = [];
  for (let at = 0; at < text.length; at++) {
    const fields: (string | null)[] = [];
    do {
      const start = ++at;
      if (text[at] === '"') {
        // Inside quotes a quote is doubled, so the field ends at the first one that is not.
        do at = text.indexOf('"', at + 1) + 1;
        while (at > 0 && text[at] === '"');
        if (at === 0) throw new Error('Postgres gave a row with an unclosed quote');
        fields.push(text.slice(start + 1, at - 1).replace(/(["\\])\1/g, '$1'));
      } else {
        while (at < text.length && text[at] !== ',' && text[at] !== ')') at++;
        fields.push(at === start ? null : text.slice(start, at));
      }
    } while (text[at] === ',');
    records.push(fields);
  }
  return records;
}

/** Parses an array whose subscripts start at 1, such as `{{1,NULL},{"a b",c}}`. */
export function parseArray(text: string): Nested[] {
  let at = 0;
  const item = (): Nested => {
    if (text[at] === '{') return list();
    const start = at;
    if (text[at] === '"') {
      for (at++; at < text.length && text[at] !== '"'; at++) if (text[at] === '\\') at++;
      return text.slice(start + 1, at++).replace(/\\(.)/gs, '$1');
    }
    while (at < text.length && text[at] !== ',' && text[at] !== '}') at++;
    const bare = text.slice(start, at);
    return bare === 'NULL' ? null : bare;
  };
  const list = (): Nested[] => {
    const items: Nested[] = [];
    if (text[++at] !== '}') for (items.push(item()); text[at] === ','; items.push(item())) at++;
    at++;
    return items;
  };
  return list();
}

export function formatArray(item: Nested): string {
  if (item === null) return 'NULL';
  return typeof item === 'string' ? `"${item.replace(/["\\]/g, '\\$&')}"` : `{${item.map(formatArray).join(',')}}`;
}
