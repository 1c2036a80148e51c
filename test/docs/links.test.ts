import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { anchorsIn, markdownPages, projectFiles, ROOT, readProjectFile, relativeLinksIn } from './markdown.ts';

/** `anchor` is checked only in Markdown files. */
function exists(path: string, anchor?: string): boolean {
  if (!existsSync(join(ROOT, path))) return false;
  return anchor === undefined || !path.endsWith('.md') || anchorsIn(readProjectFile(path)).has(anchor);
}

function linksOf(page: string) {
  return relativeLinksIn(readProjectFile(page)).map((link) => {
    const [target, anchor] = link.split('#');
    return { page, link, path: target ? join(dirname(page), decodeURI(target)) : page, anchor };
  });
}

test('links and headings are found in prose, and not in code', () => {
  const markdown = '# A `b`, c\n## A b c\n[x](y.md#z) `[x](code)` [x](https://a.b)\n```sh\n# no\n[x](block)\n```\n';
  expect(relativeLinksIn(markdown)).toEqual(['y.md#z']);
  expect([...anchorsIn(markdown)]).toEqual(['a-b-c', 'a-b-c-1']);
});

test('every relative link leads to a file and a heading that exist', () => {
  const links = markdownPages().flatMap(linksOf);
  expect(links.length).toBeGreaterThan(0);
  const broken = links.filter(({ path, anchor }) => !exists(path, anchor));
  expect(broken.map(({ page, link }) => `${page}: ${link}`)).toEqual([]);
});

test('the index lists every page of the manual', () => {
  const listed = ['docs/README.md', ...linksOf('docs/README.md').map(({ path }) => path)];
  expect(markdownPages().filter((page) => page.startsWith('docs/') && !listed.includes(page))).toEqual([]);
});

test('every page of the manual that a source file cites exists', () => {
  const cited = /(?<![\w/-])(?:\.\.\/)*(docs\/[\w/-]+\.(?:md|svg|png))(?:#([\w-]+))?/g;
  const citations = projectFiles()
    .filter((file) => !file.endsWith('.md'))
    .flatMap((file) => [...readProjectFile(file).matchAll(cited)].map(([, path, anchor]) => ({ file, path, anchor })));
  expect(citations.length).toBeGreaterThan(0);
  const broken = citations.filter(({ path, anchor }) => !exists(path, anchor));
  expect(broken.map(({ file, path }) => `${file}: ${path}`)).toEqual([]);
});
