export const median = (values: readonly number[]): number =>
  values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)] ?? NaN;

/**
 * Runs each contender once per round, so that a temporary slowdown of the machine affects all of them equally. An extra
 * first round is a warm-up, and is discarded.
 */
export async function interleave<Name extends string, Result>(
  rounds: number,
  contenders: Record<Name, () => Promise<Result>>,
): Promise<Record<Name, Result[]>> {
  const names = Object.keys(contenders) as Name[];
  const results = Object.fromEntries(names.map((name) => [name, [] as Result[]])) as Record<Name, Result[]>;
  for (let round = 0; round <= rounds; round++) {
    // Rotate the order each round, so that no contender always pays for collecting the same predecessor's garbage.
    const first = round % names.length;
    for (const name of [...names.slice(first), ...names.slice(0, first)]) {
      const result = await contenders[name]();
      if (round > 0) results[name].push(result);
    }
  }
  return results;
}

/** Runs the contenders with `interleave`, and returns the median result of each. */
export async function medians<Name extends string>(
  rounds: number,
  contenders: Record<Name, () => Promise<number>>,
): Promise<Record<Name, number>> {
  const all = Object.entries<number[]>(await interleave(rounds, contenders));
  return Object.fromEntries(all.map(([name, values]) => [name, median(values)])) as Record<Name, number>;
}

/**
 * Runs `operation` on each input in turn, and returns the mean CPU milliseconds per input. The figure covers all
 * threads, including the thread pool.
 */
export async function cpuPer<Input>(inputs: readonly Input[], operation: (input: Input) => unknown): Promise<number> {
  const before = process.cpuUsage();
  for (const input of inputs) await operation(input);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000 / inputs.length;
}

/** Returns the integers from 0 to `count` - 1. */
export const upTo = (count: number): number[] => Array.from({ length: count }, (_, at) => at);

export function show(label: string, value: number, unit: string): void {
  console.log(`  ${label.padEnd(62)} ${value.toFixed(value < 10 ? 2 : value < 100 ? 1 : 0).padStart(8)} ${unit}`);
}

/** Prints a measurement together with its target, and whether the target was met. */
export function target(
  label: string,
  value: number,
  unit: string,
  bound: { atMost: number } | { atLeast: number },
): void {
  const [met, wanted] =
    'atMost' in bound
      ? [value <= bound.atMost, `at most ${bound.atMost}`]
      : [value >= bound.atLeast, `at least ${bound.atLeast}`];
  show(label, value, `${unit} (target: ${wanted}; ${met ? 'met' : 'MISSED'})`);
}
