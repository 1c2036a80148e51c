/** `npm run scale`: prints the table of docs/reference/performance.md. */
import { measureCosts, nodesOf, SHAPES } from './costs.ts';

const columns = (['tree', 'ring'] as const).flatMap((routing) =>
  SHAPES.map((shape) => ({
    title: `${routing}, ${nodesOf(shape).toLocaleString('en-US')}`,
    costs: measureCosts(shape, routing),
  })),
);
const names = [...(columns[0]?.costs.keys() ?? [])];
const width = Math.max(...names.map(({ length }) => length));

function printRow(name: string, cellOf: (column: (typeof columns)[number]) => string): void {
  const cells = columns.map((column) => cellOf(column).padStart(column.title.length));
  console.log(`| ${[name.padEnd(width), ...cells].join(' | ')} |`);
}

printRow('Messages, by routing and nodes', ({ title }) => title);
printRow('-'.repeat(width), ({ title }) => ':'.padStart(title.length, '-'));
for (const name of names) printRow(name, ({ costs }) => costs.get(name)?.toLocaleString('en-US') ?? '');
