// Draws the ratios that have a target, from the file that `npm run bench -- --json FILE` writes.
//
//   node scripts/bench/chart.js FILE [SVG]   by default into docs/images/performance.svg
import { readFileSync, writeFileSync } from 'node:fs';

const DEFAULT_SVG = new URL('../../docs/images/performance.svg', import.meta.url);
const WIDTH = 800;
const TOP = 56;
const ROW = 36;
const BARS_AT = 330;
/** The length of a bar that just meets its target. */
const TARGET_LENGTH = 130;
const LONGEST = 2 * TARGET_LENGTH;
/** An image cannot see its page's theme, so the chart brings its own background. */
const STYLE = `
  text { font: 13px system-ui, sans-serif; fill: #1f2328 }
  .page { fill: #fff } .note { font-size: 12px; fill: #59636e } .met { fill: #0969da } .missed { fill: #bc4c00 }
  line { stroke: #1f2328; stroke-dasharray: 4 3 }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc } line { stroke: #f0f6fc }
    .page { fill: #0d1117 } .note { fill: #9198a1 } .met { fill: #4493f8 } .missed { fill: #f0883e }
  }`;

const escapeXml = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
const text = (x, y, words, kind) =>
  `<text x="${x}" y="${y}"${kind ? ` class="${kind}"` : ''}>${escapeXml(words)}</text>`;

/** `score` is 1 at the target and grows as the result gets better, whether the target is a floor or a ceiling. */
function barsOf(rows) {
  return rows.flatMap((row) => {
    const [, bound, goal] = /^at (least|most) ([\d.]+)x$/.exec(row.target) ?? [];
    if (!bound || !Number.isFinite(row.ratio)) return [];
    return [{ ...row, score: bound === 'least' ? row.ratio / goal : goal / row.ratio }];
  });
}

function drawBar({ measure, subject, ratio, target, score }, index) {
  const y = TOP + index * ROW;
  const length = Math.min(LONGEST, Math.max(1, Math.round(score * TARGET_LENGTH)));
  const point = score * TARGET_LENGTH > LONGEST ? 'l8 8l-8 8' : 'v16';
  const [figuresAt, kind] = [BARS_AT + LONGEST + 24, score >= 1 ? 'met' : 'missed'];
  return [
    text(16, y + 13, measure),
    text(16, y + 27, subject, 'note'),
    `<path class="${kind}" d="M${BARS_AT} ${y + 8}h${length}${point}H${BARS_AT}z"/>`,
    text(figuresAt, y + 13, `${Number(ratio.toPrecision(3))}x`),
    text(figuresAt, y + 27, `${target}: ${kind}`, 'note'),
  ].join('');
}

function draw(bars) {
  const bottom = TOP + bars.length * ROW;
  const targetAt = BARS_AT + TARGET_LENGTH;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 12}" width="${WIDTH}" role="img">
<title>Measured ratios against their targets</title>
<style>${STYLE}
</style>
<rect class="page" width="100%" height="100%" rx="6"/>
${text(16, 24, 'Each ratio against its target. Longer is better; a pointed bar runs off the scale.')}
${text(targetAt - 17, TOP - 8, 'target', 'note')}
${bars.map(drawBar).join('\n')}
<line x1="${targetAt}" x2="${targetAt}" y1="${TOP - 2}" y2="${bottom}"/>
</svg>
`;
}

try {
  const [file, svg = DEFAULT_SVG] = process.argv.slice(2);
  if (!file) throw new Error('Usage: node scripts/bench/chart.js FILE [SVG]');
  const rows = JSON.parse(readFileSync(file, 'utf8'));
  const bars = Array.isArray(rows) ? barsOf(rows) : [];
  if (bars.length === 0) throw new Error(`${file} holds no ratio with a target`);
  writeFileSync(svg, draw(bars));
} catch (error) {
  console.error(error.message);
  process.exitCode = 2;
}
