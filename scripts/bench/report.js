// A row is { measure, subject, unit, samples }, with at most one of:
//   limit      no sample may be above it
//   ours       tiercache's samples from the same rounds, and optionally `minRatio`, the least lead over this peer
//   baseline   samples of an easier case from the same rounds, and `maxRatio`, the most that this one may cost beside it
import { availableParallelism, cpus } from 'node:os';

function median(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Round by round, so that a slow spell of the machine weighs on both sides. */
function ratio({ ours, baseline, samples }) {
  const [above, below] = baseline ? [samples, baseline] : [ours, samples];
  return median(above.map((sample, round) => sample / below[round]));
}

export function missesTarget(row) {
  if (row.limit !== undefined) return Math.max(...row.samples) > row.limit;
  if (row.maxRatio !== undefined) return ratio(row) > row.maxRatio;
  return row.minRatio !== undefined && ratio(row) < row.minRatio;
}

const whole = (number) => Math.round(number).toLocaleString('en-US');

function describeTarget({ limit, minRatio, maxRatio, unit }) {
  if (maxRatio !== undefined) return `at most ${maxRatio}x`;
  if (limit !== undefined) return `at most ${whole(limit)} ${unit}`;
  return minRatio === undefined ? '' : `at least ${minRatio}x`;
}

/** A Markdown table, padded so that it also reads well in a terminal. */
export function formatRows(rows, { judge }) {
  const header = ['Measure', 'Subject', 'Median', 'Range', 'Ratio', 'Target'];
  const body = rows.map((row, index) => {
    const target = describeTarget(row);
    return [
      row.measure === rows[index - 1]?.measure ? '' : row.measure,
      row.subject,
      `${whole(median(row.samples))} ${row.unit}`,
      `${whole(Math.min(...row.samples))} to ${whole(Math.max(...row.samples))}`,
      row.ours || row.baseline ? `${ratio(row).toFixed(2)}x` : '',
      target && judge ? `${target}: ${missesTarget(row) ? 'MISSED' : 'met'}` : target,
    ];
  });
  const widths = header.map((title, column) => Math.max(title.length, ...body.map((cells) => cells[column].length)));
  return [header, widths.map((width) => '-'.repeat(width)), ...body]
    .map((cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
    .join('\n');
}

export function describeMachine() {
  return `${availableParallelism()} cores of ${cpus()[0]?.model}, ${process.platform}, Node.js ${process.version}`;
}
