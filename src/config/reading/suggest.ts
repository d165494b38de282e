function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at);
  for (const [i, letter] of [...a].entries()) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++)
      next.push(Math.min((row[j] ?? 0) + Number(letter !== b[j]), (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    row = next;
  }
  return row.at(-1) ?? 0;
}

interface Suggestion {
  readonly name: string;
  /** True if the name is close enough for the difference to be a typing error. */
  readonly isNear: boolean;
}

export const comparableName = (name: string): string =>
  name
    .slice(0, 100)
    .toLowerCase()
    .replace(/[\s_-]/g, '');

export function nearest(typed: string, known: readonly string[]): Suggestion | undefined {
  const [best] = known
    .map((name) => ({ name, distance: editDistance(comparableName(typed), comparableName(name)) }))
    .sort((a, b) => a.distance - b.distance);
  return best && { name: best.name, isNear: best.distance <= Math.min(3, Math.ceil(best.name.length / 4)) };
}
