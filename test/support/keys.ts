let issued = 0;

/** A key that no earlier test on a shared cluster has touched. */
export function freshKey(label = 'key'): string {
  return `${label}-${++issued}`;
}

export function freshKeys(count: number): string[] {
  return Array.from({ length: count }, () => freshKey());
}
