import { createInterface, type Interface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { readBytes } from '../util/files.js';
import { escapeControls } from '../util/text.js';
import { UsageError } from './output.js';

/** Reads a file, or standard input if the name is "-". */
export const readInput = (file: string): Promise<Buffer> => (file === '-' ? buffer(process.stdin) : readBytes(file));

/** Asks the user a question, and returns the trimmed answer. The answer is empty at the end of the input. */
export type Ask = (question: string) => Promise<string>;

/**
 * Calls `work` with a function that asks the user a question. If standard input is not a terminal, `work` gets no such
 * function. All questions share one readline interface, because an interface reads ahead, and closing it would lose any
 * answers that were pasted in advance.
 */
export async function withPrompt<T>(work: (ask?: Ask) => Promise<T>): Promise<T> {
  if (!process.stdin.isTTY) return work();
  let reader: Interface | undefined;
  let lines: AsyncIterator<string, undefined> | undefined;
  const ask: Ask = async (question) => {
    // With `terminal: false`, readline does not switch to raw mode, so the terminal's own line editing and Ctrl-C keep
    // working.
    reader ??= createInterface({ input: process.stdin, terminal: false });
    lines ??= reader[Symbol.asyncIterator]();
    process.stderr.write(`${escapeControls(question)}: `);
    return (await lines.next()).value?.trim() ?? '';
  };
  try {
    return await work(ask);
  } finally {
    reader?.close();
  }
}

/** Asks on the terminal without echoing the answer. */
export async function askHidden(question: string): Promise<string> {
  // readline echoes what is typed to this stream, which discards it.
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const reader = createInterface({ input: process.stdin, output, terminal: true, historySize: 0 });
  process.stderr.write(`${question}: `);
  try {
    return await new Promise((resolve, reject) => {
      reader.once('line', resolve).once('close', () => reject(new UsageError('No password was given.')));
    });
  } finally {
    reader.close();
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
