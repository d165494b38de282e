/** SAML core 8.3.6 allows an entity ID this long. A hint is not worth more work than that. */
const MAX_LENGTH = 1024;
const MAX_CANDIDATES = 50;

const DIFFERENCES = Object.entries<(text: string) => string>({
  'a trailing slash': (text) => text.replace(/\/$/, ''),
  'letter case': (text) => text.toLowerCase(),
  'http and https': (text) => text.replace(/^https:/, 'http:'),
  'white space': (text) => text.replace(/\s/g, ''),
});

/** Names the small differences that an eye passes over. */
export function nearMissHint(expected: string, received: string): string {
  if (Math.max(expected.length, received.length) > MAX_LENGTH) return '';
  const found = DIFFERENCES.find(([, without]) => without(expected) === without(received));
  return found ? ` The two differ only by ${found[0]}.` : '';
}

/** The same for the first of several candidates that nearly is the text. */
export const nearMissHintAmong = (candidates: readonly string[], text: string): string =>
  candidates
    .slice(0, MAX_CANDIDATES)
    .map((candidate) => nearMissHint(candidate, text))
    .find(Boolean) ?? '';
