/** References to environment variables, in the values of a cluster file. */
import { isPair, isScalar } from 'yaml';

const REFERENCE = /\$\$\{|\$\{([^}]*)(\}?)/g;

export interface Expansion {
  readonly value: string;
  readonly usesEnvironment: boolean;
  /** The variables that are not set. */
  readonly unset: readonly string[];
  /** Text that starts like a reference, but is not a valid one. */
  readonly malformed: readonly string[];
}

/** Whether the value below these YAML nodes is a url or a token, whose variables are filled in only where it is used. */
export function isSecret(ancestors: readonly unknown[]): boolean {
  const pair = ancestors.at(-1);
  return isPair(pair) && isScalar(pair.key) && (pair.key.value === 'url' || pair.key.value === 'token');
}

export function expand(template: string): Expansion {
  const unset: string[] = [];
  const malformed: string[] = [];
  let usesEnvironment = false;
  const value = template.replace(REFERENCE, (reference, name: string | undefined, close: string) => {
    if (name === undefined) return '${';
    if (!close || !/^[A-Za-z_]\w*$/.test(name)) {
      malformed.push(reference);
      return reference;
    }
    const found = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
    if (found === undefined) unset.push(name);
    usesEnvironment = true;
    return found ?? reference;
  });
  return { value, usesEnvironment, unset, malformed };
}

/** Text that `expand` turns back into `literal`. */
export function escapeReferences(literal: string): string {
  return literal.replaceAll('${', () => '$${');
}
