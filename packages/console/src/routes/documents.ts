/** The dashboard, the API's description, and the metrics. */
import { readdir, readFile } from 'node:fs/promises';
import { extname, join } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { openApiDocument } from '../api/openapi.ts';
import type { ConnectionsByToken } from '../cluster/connections.ts';
import { mergeMetrics, reachability } from '../cluster/metrics.ts';
import { HttpError } from '../http/failures.ts';

/**
 * The timeout is long because a node loads its metrics code at the first scrape. Together with the status probe, it
 * stays within Prometheus's default scrape timeout of 10 seconds.
 */
const METRICS_MS = 7000;
const PAGE = 'index.html';
const PAGE_POLICY = "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'";
const ASSET_TYPES: Readonly<Record<string, string>> = {
  '.css': 'text/css; charset=utf-8',
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

/** The package that the console runs from. */
export interface Installation {
  readonly root: string;
  readonly version: string;
}

export async function addDocumentRoutes(
  app: FastifyInstance,
  connections: ConnectionsByToken,
  { root, version }: Installation,
): Promise<void> {
  const folder = join(root, 'dist', 'dashboard');
  const files = await readdir(folder).catch(() => []);
  for (const name of new Set([PAGE, ...files])) {
    const type = ASSET_TYPES[extname(name)];
    if (!type) continue;
    app.get(name === PAGE ? '/' : `/${name}`, async (_request, reply) => {
      const content = await readFile(join(folder, name)).catch(() => {
        throw new HttpError(404, 'NOT_FOUND', 'this installation lacks the dashboard; "npm run build" builds it');
      });
      reply.type(type).header('content-security-policy', PAGE_POLICY);
      return content;
    });
  }

  const document = openApiDocument(version);
  app.get('/openapi.json', async () => document);

  app.get('/metrics', { config: { role: 'admin' } }, async (request, reply) => {
    const { answers, unanswered } = await connections
      .of(request)
      .collector.askAll(({ admin }, wait) => admin.metrics(wait), METRICS_MS);
    const answered = answers.map(({ node }) => node);
    const up = reachability([...answered, ...unanswered], new Set(answered.map(({ id }) => id)));
    reply.type('text/plain; version=0.0.4; charset=utf-8');
    return mergeMetrics([up, ...answers.map(({ answer }) => answer)]);
  });
}
