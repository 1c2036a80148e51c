/**
 * Checks and resolves the tokens of a cluster file. A token's variables are expanded only when a node starts. The
 * secret therefore never reaches a generated file, and a command that only reads the cluster file does not need it. No
 * message here shows any part of a token.
 */
import { TiercacheError } from '@tiercache/core';
import { TOKEN_ROLES, type TokenConfig, type TokenRole } from './cluster.ts';
import { field } from './fields.ts';
import type { ClusterFileSource, KeyPath } from './source.ts';
import { expand } from './variables.ts';
import { closest, didYouMean } from './wording.ts';

const MIN_LENGTH = 16;
const MAX_LENGTH = 1024;
const MAKE_ONE = '"openssl rand -hex 32" makes a good one';

export const TOKEN_KEYS = {
  token: field((input, refuse) => {
    if (input === null) return refuse(`is empty; ${MAKE_ONE}`);
    if (typeof input !== 'string') return refuse(`must be text in quotes, such as "\${APP_TOKEN}"`);
    if (expand(input).malformed.length === 0) return input;
    return refuse(`has a \${ that names no variable; write \${NAME}, or $\${ for a literal \${`);
  }),
  roles: field((input, refuse): readonly TokenRole[] => {
    if (!Array.isArray(input) || input.length === 0) return refuse('must be a list of roles such as [read, write]');
    const badIndex = input.findIndex((role) => !TOKEN_ROLES.includes(role));
    if (badIndex === -1) return [...new Set(input)];
    return refuse(`has an unknown role in place ${badIndex + 1}; ${didYouMean(String(input[badIndex]), TOKEN_ROLES)}`);
  }),
  caches: field((input, refuse): readonly string[] => {
    const isList = Array.isArray(input) && input.every((name) => typeof name === 'string' || typeof name === 'number');
    if (isList && input.length > 0) return [...new Set(input.map(String))];
    return refuse('must be a list of caches such as [users]; leave it out to allow all');
  }),
};

/** A name becomes part of its clients' ids, whose length is limited. */
export function checkTokenName(name: string): string | undefined {
  if (/^[A-Za-z0-9][\w.-]{0,31}$/.test(name)) return undefined;
  return `a token's name is 1 to 32 letters, digits and "_.-", and starts with a letter or a digit`;
}

/**
 * Builds the message for a mistake under `tokens`. `problem` is the parser's message or, for an unknown key, the list
 * of known keys. A secret may have been typed in any position, so nothing that could be one is quoted.
 */
export function tokenMistake(path: KeyPath, problem: string | readonly string[]): string {
  if (typeof problem === 'string') return `${subject(path)} ${problem.replace(/, not .*/s, '')}`;
  const key = String(path.at(-1));
  const hint = /^\w+:\S/.test(key) ? 'is a space missing after a colon?' : didYouMean(key, problem);
  const shown = key.length <= 8 && closest(key, problem).length > 0 ? ` "${key}"` : '';
  return `unknown key${shown} in ${subject(path.slice(0, -1))}; ${hint}`;
}

/** Hides any name that is long enough to be a misplaced token. The line number still identifies the entry. */
function subject(path: KeyPath): string {
  return path.map((part) => (String(part).length < MIN_LENGTH ? String(part) : '<name>')).join('.');
}

export function resolveTokens(
  sections: ReadonlyMap<string, Partial<TokenConfig>> | undefined,
  knownCaches: readonly string[],
  source: ClusterFileSource,
): Map<string, TokenConfig> {
  const tokens = new Map<string, TokenConfig>();
  if (!sections) return tokens;
  const report = (path: KeyPath, problem: string) =>
    source.report(['tokens', ...path], `${subject(['tokens', ...path])} ${problem}`);

  for (const [name, { token, roles, caches }] of sections) {
    if (token === undefined) report([name], `needs "token", such as token: "\${APP_TOKEN}"`);
    if (roles === undefined) report([name], 'needs "roles", such as roles: [read, write]');
    const wide = roles?.find((role) => role === 'node' || role === 'admin');
    if (caches && wide) report([name, 'caches'], `cannot limit the role ${wide}, which reaches every cache`);
    for (const [index, cache] of caches?.entries() ?? []) {
      if (knownCaches.includes(cache)) continue;
      report([name, 'caches'], `has an unknown cache in place ${index + 1}; ${didYouMean(cache, knownCaches)}`);
    }
    if (token !== undefined && roles) tokens.set(name, { token, roles, ...(caches && { caches }) });
  }
  for (const [name, problem] of problemsOf(tokens)) report([name, 'token'], problem);
  if (![...sections.values()].some(({ roles }) => roles?.includes('node'))) {
    const example = `cluster: { token: "\${NODE_TOKEN}", roles: [node] }`;
    report([], `has none with the role node, so no node could link to its parent; add one such as ${example}`);
  }
  return tokens;
}

/**
 * Expands every token, and gives the values by name. Throws `INVALID` if a token is unusable or needs an unset
 * variable.
 */
export function requireTokens(tokens: ReadonlyMap<string, TokenConfig>): Map<string, string> {
  const refusal = (name: string, problem: string) => new TiercacheError('INVALID', `tokens.${name}.token ${problem}`);
  for (const [name, problem] of problemsOf(tokens)) throw refusal(name, problem);
  return new Map(
    [...tokens].map(([name, { token }]) => {
      const { value, unset } = expand(token);
      if (unset.length > 0) throw refusal(name, `needs the environment variable ${unset[0]}, which is not set`);
      return [name, value.trim()];
    }),
  );
}

/** A token that needs a variable which this process lacks is checked only for being a duplicate. */
function* problemsOf(tokens: ReadonlyMap<string, TokenConfig>): Generator<[name: string, problem: string]> {
  const owners = new Map<string, string>();
  for (const [name, { token }] of tokens) {
    const { value, unset } = expand(token);
    // A secret that was read from a file often ends in a line break.
    const secret = value.trim();
    const owner = owners.get(secret);
    const problem = unset.length > 0 ? undefined : valueProblem(secret);
    if (problem) yield [name, problem];
    else if (owner === undefined) owners.set(secret, name);
    else yield [name, `is the same as that of ${subject(['tokens', owner])}; give each name its own`];
  }
}

function valueProblem(secret: string): string | undefined {
  if (secret === '') return `is empty; ${MAKE_ONE}`;
  if (/^\$[A-Z_][A-Z\d_]*$/.test(secret)) return `looks like a variable without its braces; write "\${NAME}"`;
  if (secret.length < MIN_LENGTH) return `is too short: a token has at least ${MIN_LENGTH} characters; ${MAKE_ONE}`;
  if (secret.length > MAX_LENGTH) return `is too long: a token has at most ${MAX_LENGTH} characters`;
  return /^[!-~]+$/.test(secret) ? undefined : 'must be printable ASCII with no spaces, since it travels in a header';
}
