/** The longest entity ID that SAML core 8.3.6 allows. Longer values get no hint, to bound the work. */
const MAX_LENGTH = 1024;
const MAX_CANDIDATES = 50;

/** Each difference that is easy to overlook, with a function that removes it from a text. */
const DIFFERENCES = Object.entries<(text: string) => string>({
  'a trailing slash': (text) => text.replace(/\/$/, ''),
  'letter case': (text) => text.toLowerCase(),
  'http and https': (text) => text.replace(/^https:/, 'http:'),
  'white space': (text) => text.replace(/\s/g, ''),
});

/** Returns a sentence for an error message if two values differ only in a way that is easy to overlook. */
export function nearMissHint(expected: string, received: string): string {
  if (Math.max(expected.length, received.length) > MAX_LENGTH) return '';
  const difference = DIFFERENCES.find(([, normalize]) => normalize(expected) === normalize(received));
  return difference ? ` The two differ only by ${difference[0]}.` : '';
}

/** Returns the hint for the first candidate that nearly equals the text. */
export const nearMissHintAmong = (candidates: readonly string[], text: string): string =>
  candidates
    .slice(0, MAX_CANDIDATES)
    .map((candidate) => nearMissHint(candidate, text))
    .find(Boolean) ?? '';
