/** What a `set` does to a row's columns. */
import { isDeepStrictEqual } from 'node:util';
import { quote } from '@tiercache/core';
import { invalid } from '../sql.ts';
import { type Column, noColumn } from './catalog.ts';
import { canonicalizePart } from './keys.ts';
import type { Fields } from './literals.ts';
import type { Assignment, Table } from './table.ts';
import { fromText, toText } from './values.ts';

export interface RowPlan extends Assignment {
  readonly columns: readonly Column[];
}

/**
 * Chooses the columns to write. A column whose new value equals its present JSON form is not written. This preserves
 * what JSON cannot express, such as whether a null is SQL's or JSON's, when the caller changes another column.
 */
export function planSet(table: Table, name: string, value: unknown, present: Fields | undefined): RowPlan {
  if (typeof value !== 'object' || value === null || Array.isArray(value) || ArrayBuffer.isView(value))
    throw invalid(`a row of ${table.relation.name} must be an object, with a property for each column to set`);
  const given = new Map<string, unknown>(Object.entries(value));
  const { parts } = table.canonicalize(name);
  const columns: Column[] = [];
  const texts: (string | null)[] = [];
  for (const [i, column] of table.columns.entries()) {
    const item = given.get(column.name);
    if (!given.delete(column.name)) continue;
    const former = present?.[i];
    const part = parts[table.key.indexOf(column)];
    if (part !== undefined) {
      if (canonicalizePart(column, textOf(column, item)) !== part)
        throw invalid(
          `column ${quote(column.name)} is ${JSON.stringify(item)} in the row, but the key is ${quote(name)}`,
        );
    } else if (!column.generated && (former === undefined || !isDeepStrictEqual(fromText(column.type, former), item))) {
      columns.push(column);
      texts.push(textOf(column, item, former));
    }
  }
  for (const unknown of given.keys()) throw noColumn(table.relation, unknown, table.columns);
  return { name, columns, texts };
}

function textOf({ name, type }: Column, item: unknown, former?: string | null): string | null {
  try {
    return toText(type, item, former);
  } catch (error) {
    throw error instanceof TypeError ? invalid(`column ${quote(name)}, of type ${type.name}, ${error.message}`) : error;
  }
}
