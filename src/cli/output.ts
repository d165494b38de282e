import { type Finding, placeText } from '../config/reading/findings.js';
import type { Problem } from '../util/errors.js';
import { escapeControls, escapeJsonControls } from '../util/text.js';

interface ProblemsAndWarnings {
  readonly problems: readonly Finding[];
  readonly warnings: readonly Finding[];
}

/** A mistake in the command line. The exit status is 2. */
export class UsageError extends Error {}

/** The configuration has errors, and `findings` lists all of them. The exit status is 1. */
export class ConfigErrorsFound extends Error {
  constructor(readonly findings: ProblemsAndWarnings) {
    super('Faults were found.');
  }
}

/**
 * Prints lines with their control characters escaped, so that no text from a SAML message or a file can control the
 * terminal.
 */
export function print(lines: string | readonly string[], stream: NodeJS.WritableStream = process.stdout): void {
  stream.write(
    [lines]
      .flat()
      .map((line) => `${escapeControls(line)}\n`)
      .join(''),
  );
}

export function printJson(value: unknown): void {
  process.stdout.write(`${escapeJsonControls(JSON.stringify(value, null, 2))}\n`);
}

/**
 * Returns a line for each detail that the problem has: the expected value, the received value and the suggested fix.
 */
export function detailLines({ expected, received, fix }: Partial<Problem>, indent: string): string[] {
  return Object.entries({ expected, received, fix }).flatMap(([label, text]) =>
    text === undefined ? [] : `${indent}${`${label}:`.padEnd(10)}${text}`,
  );
}

export function printFindings({ problems, warnings }: ProblemsAndWarnings, stream?: NodeJS.WritableStream): void {
  const lines = (label: string, finding: Finding): string[] => [
    [placeText(finding), `${label} ${finding.code}`, finding.message].filter(Boolean).join(': '),
    ...detailLines(finding, '  '),
  ];
  print(
    [
      ...problems.flatMap((finding) => lines('error', finding)),
      ...warnings.flatMap((finding) => lines('warning', finding)),
    ],
    stream,
  );
}

/** Quotes a word for a command that is printed for the user to paste. */
export const shellWord = (text: string): string =>
  /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;

/** Returns the `--config` argument to append to a suggested command, or nothing for the default folder. */
export const configFlag = (directory: string): string =>
  directory === 'config' ? '' : ` --config ${shellWord(directory)}`;
