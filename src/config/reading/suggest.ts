/** Returns the Levenshtein distance between two strings. */
function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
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

/** Drops case and separators from a name. The length is limited, to bound the cost of the edit distance. */
export const comparableName = (name: string): string =>
  name
    .slice(0, 100)
    .toLowerCase()
    .replace(/[\s_-]/g, '');

/** Returns the candidate with the smallest edit distance from what was typed. */
export function nearest(typed: string, candidates: readonly string[]): Suggestion | undefined {
  const [best] = candidates
    .map((name) => ({ name, distance: editDistance(comparableName(typed), comparableName(name)) }))
    .sort((a, b) => a.distance - b.distance);
  return best && { name: best.name, isNear: best.distance <= Math.min(3, Math.ceil(best.name.length / 4)) };
}
