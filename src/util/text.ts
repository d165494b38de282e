import { SignetError } from './errors.js';

/** Detects the encoding from a byte-order mark, or from the zero bytes of UTF-16 that has no mark. */
export function detectEncoding(bytes: Uint8Array): string | undefined {
  const [a, b, c, d] = bytes;
  // The text is assumed to start with ASCII, which has one zero byte per character in UTF-16 and three in UTF-32.
  if ((a === 0 && b === 0) || (c === 0 && d === 0)) return 'utf-32';
  if (a === 0xef && b === 0xbb && c === 0xbf) return 'utf-8';
  if ((a === 0xff && b === 0xfe) || b === 0) return 'utf-16le';
  if ((a === 0xfe && b === 0xff) || a === 0) return 'utf-16be';
  return undefined;
}

const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Removes all leading byte-order marks. Text from Azure can start with two, and TextDecoder removes only the first. */
const withoutBom = (text: string): string => (text.charCodeAt(0) === 0xfeff ? text.replace(/^\uFEFF+/, '') : text);

/** Decodes text, and throws an error with the line number on invalid bytes. It never guesses a legacy code page. */
export function decodeText(bytes: Buffer, encoding = detectEncoding(bytes) ?? 'utf-8'): string {
  // TextDecoder treats the label "iso-8859-1" as windows-1252, but in XML it means true Latin-1.
  if (/^(iso[-_]?8859-1|latin-?1)$/i.test(encoding)) return bytes.toString('latin1');
  try {
    if (/^utf-?8$/i.test(encoding)) return withoutBom(utf8.decode(bytes));
    // Streaming avoids a shortcut in Node 20 that reads windows-1252 as Latin-1.
    const decoder = new TextDecoder(encoding, { fatal: true });
    return withoutBom(decoder.decode(bytes, { stream: true }) + decoder.decode());
  } catch (thrown) {
    if (thrown instanceof RangeError)
      throw new SignetError('TEXT_ENCODING', `The encoding ${encoding} is not supported.`);
    const lossy = new TextDecoder(encoding).decode(bytes);
    const line = lineAt(lossy, lossy.indexOf('\uFFFD'));
    throw new SignetError('TEXT_ENCODING', `Line ${line} has bytes that are not valid ${encoding.toUpperCase()}.`);
  }
}

/** Decodes a secret from a file, without the final line break that editors and `echo` add. */
export const decodeSecret = (bytes: Buffer): string => decodeText(bytes).replace(/\r?\n$/, '');

export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let index = 0; index < offset; index++) {
    if (text[index] === '\n' || (text[index] === '\r' && text[index + 1] !== '\n')) line++;
  }
  return line;
}

/** Escapes the characters that could control a terminal or reorder a line: controls, separators and direction marks. */
export function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) =>
    character
      .split('')
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
      .join(''),
  );
}

/**
 * Escapes the characters that JSON.stringify leaves unescaped, but that can control a terminal, reorder a line, or end
 * a line for some readers.
 */
export const escapeJsonControls = (json: string): string =>
  json.replace(/[\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g, escapeControls);

const twoDigits = (value: number): string => (value < 10 ? `0${value}` : String(value));

/**
 * Formats a time as an xs:dateTime in whole seconds. It avoids toISOString, which is slow, because each login formats
 * six timestamps.
 */
export function formatInstant(time: number): string {
  const date = new Date(time);
  const day = `${String(date.getUTCFullYear()).padStart(4, '0')}-${twoDigits(date.getUTCMonth() + 1)}-${twoDigits(date.getUTCDate())}`;
  return `${day}T${twoDigits(date.getUTCHours())}:${twoDigits(date.getUTCMinutes())}:${twoDigits(date.getUTCSeconds())}Z`;
}

export const pluralize = (amount: number, noun: string): string => `${amount} ${noun}${amount === 1 ? '' : 's'}`;
