/** Reads as much of Markdown as the manual uses: fenced code blocks, links and `#` headings. */
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export interface CodeBlock {
  /** `page:line`, for messages. */
  readonly location: string;
  readonly language: string;
  readonly code: string;
  /** The reason in a `<!-- not run: REASON -->` comment on the line above the block. */
  readonly notRun: string | undefined;
}

const FENCED = /^(?:<!-- not run: (\S.*) -->\n)? *```(.*)\n([\s\S]*?)^ *```$/gm;

/** The files that git tracks or would track, relative to the repository's root. */
export function projectFiles(): string[] {
  const args = ['ls-files', '-z', '--cached', '--others', '--exclude-standard'];
  const paths = execFileSync('git', args, { cwd: ROOT, encoding: 'utf8' }).split('\0');
  return paths.filter((path) => path !== '' && existsSync(join(ROOT, path))).sort();
}

export const markdownPages = (): string[] => projectFiles().filter((path) => path.endsWith('.md'));

export const readProjectFile = (path: string): string => readFileSync(join(ROOT, path), 'utf8');

export function codeBlocksOf(page: string): CodeBlock[] {
  const text = readProjectFile(page);
  return [...text.matchAll(FENCED)].map(({ 1: notRun, 2: language = '', 3: code = '', index }) => ({
    location: `${page}:${text.slice(0, index).split('\n').length}`,
    language,
    code,
    notRun,
  }));
}

/** The targets of the links and images that have no scheme such as `https:`. */
export function relativeLinksIn(markdown: string): string[] {
  const prose = markdown.replace(FENCED, '').replace(/`[^`\n]*`/g, '');
  const links = prose.matchAll(/\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)/gm);
  return [...links].map(([, inline, defined]) => inline ?? defined ?? '').filter((target) => !/^\w+:/.test(target));
}

/** The anchors that GitHub gives to the headings. A repeated heading gets `-1`, `-2` and so on. */
export function anchorsIn(markdown: string): Set<string> {
  const anchors = new Set<string>();
  for (const [, heading = ''] of markdown.replace(FENCED, '').matchAll(/^#+ (.*)$/gm)) {
    const slug = heading
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.add(anchor);
  }
  return anchors;
}
