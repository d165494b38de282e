import type { Report } from '../library/inspect/report.js';
import type { Check } from '../util/checks.js';
import { detailLines, print, printFindings } from './output.js';

const LABELS = { passed: 'ok', failed: 'FAILED', skipped: 'skipped' };
const INDENT = ' '.repeat(9);

function checkLines(check: Check): string[] {
  const description = check.code ? `${check.code}: ${check.message}` : check.detail;
  return [
    `${LABELS[check.verdict].padEnd(INDENT.length)}${check.name}${description ? `: ${description}` : ''}`,
    ...detailLines(check, INDENT),
  ];
}

const isEmpty = (value: unknown): boolean =>
  value === undefined || value === null || (typeof value === 'object' && Object.keys(value).length === 0);

/**
 * Formats any JSON value as an indented outline. The label is "NAME:" for a property and "-" for a list item. A string
 * is quoted if it is empty or has white space at either end, because that would otherwise be invisible.
 */
function outline(label: string, value: unknown, indent: string): string[] {
  if (isEmpty(value)) return [];
  if (typeof value === 'string')
    return [`${indent}${label} ${value && value === value.trim() ? value : JSON.stringify(value)}`];
  if (typeof value !== 'object') return [`${indent}${label} ${JSON.stringify(value)}`];
  const items: [string, unknown][] = Array.isArray(value)
    ? value.map((item) => ['-', item])
    : Object.entries(value ?? {}).map(([name, item]) => [`${name}:`, item]);
  const [first = '', ...rest] = items.flatMap(([name, item]) => outline(name, item, `${indent}  `));
  // A list item's first line goes on the same line as its dash, as in YAML.
  return label === '-' ? [`${indent}- ${first.trimStart()}`, ...rest] : [`${indent}${label}`, first, ...rest];
}

export function printReport({ kind, accepted, checks, problems, warnings, ...fields }: Report): void {
  print([...checks.flatMap(checkLines), '']);
  // The field `verified` says whether the input passed the checks. The field is hidden for an unsigned message, where a
  // reader could take it to mean that a signature was verified.
  const isUnsigned = fields.signed === false;
  const shown = Object.entries(fields).filter(([name]) => !(isUnsigned && name === 'verified'));
  print(shown.flatMap(([name, value]) => outline(`${name}:`, value, '')));
  printFindings({ problems: [], warnings });
  // A report that is not accepted and has no problems describes input that was decoded without being verified.
  const verdict = accepted ? 'ACCEPTED' : problems.length > 0 ? 'REFUSED' : 'UNVERIFIED: only decoded';
  print([
    '',
    ...(accepted && isUnsigned
      ? ['It was accepted unsigned, as the policy allows: anyone could have written it.']
      : []),
    `${verdict} (${kind})`,
  ]);
}
