import { createInterface, type Interface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { readBytes } from '../util/files.js';
import { escapeControls } from '../util/text.js';
import { UsageError } from './output.js';

export const readInput = (file: string): Promise<Buffer> => (file === '-' ? buffer(process.stdin) : readBytes(file));

export type Ask = (question: string) => Promise<string>;

/**
 * Calls `work` with a function that asks the user a question, or without one if standard input is not a terminal. All
 * questions share one readline interface, so that pasted lines are not lost.
 */
export async function withPrompt<T>(work: (ask?: Ask) => Promise<T>): Promise<T> {
  if (!process.stdin.isTTY) return work();
  let terminal: Interface | undefined;
  let lines: AsyncIterator<string, undefined> | undefined;
  const ask: Ask = async (question) => {
    // With `terminal: false`, the terminal's own line editing and Ctrl-C keep working.
    terminal ??= createInterface({ input: process.stdin, terminal: false });
    lines ??= terminal[Symbol.asyncIterator]();
    process.stderr.write(`${escapeControls(question)}: `);
    return (await lines.next()).value?.trim() ?? '';
  };
  try {
    return await work(ask);
  } finally {
    terminal?.close();
  }
}

/** Asks on the terminal without echoing the answer. */
export async function askHidden(question: string): Promise<string> {
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output, terminal: true, historySize: 0 });
  process.stderr.write(`${question}: `);
  try {
    return await new Promise((resolve, reject) => {
      terminal.once('line', resolve).once('close', () => reject(new UsageError('No password was given.')));
    });
  } finally {
    terminal.close();
    process.stderr.write('\n');
  }
}

export async function askTwice(question: string): Promise<string> {
  const answer = await askHidden(question);
  if (answer !== (await askHidden('The same again')))
    throw new UsageError('The two passwords differ. Nothing was changed.');
  return answer;
}

/**
 * Returns the password from SIGNET_KEYSTORE_PASSWORD, or else asks for it. Returns undefined if that variable is unset
 * and there is no terminal.
 */
export async function keystorePassword(isNew = false): Promise<string | undefined> {
  const fromEnvironment = process.env.SIGNET_KEYSTORE_PASSWORD;
  if (fromEnvironment !== undefined || !process.stdin.isTTY) return fromEnvironment;
  return isNew ? askTwice('Password for the new keystore') : askHidden('Keystore password');
}
