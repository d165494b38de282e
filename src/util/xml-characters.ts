// XML 1.0 section 2.2. With the u flag, the surrogate range matches only unpaired surrogates.
/* eslint-disable no-control-regex */
const ILLEGAL = /[\0-\x08\x0B\x0C\x0E-\x1F\uD800-\uDFFF\uFFFE\uFFFF]/u;
/**
 * Matches leading characters that are certainly legal, so that ILLEGAL can skip them. A pattern without the u flag is
 * several times faster.
 */
const LEGAL_PREFIX = /^[\t\n\r\x20-\uD7FF]*/;

/** Returns the first character that XML does not allow, as U+XXXX. */
export function illegalCharacterIn(text: string): string | undefined {
  const found = ILLEGAL.exec(text.slice(LEGAL_PREFIX.exec(text)?.[0].length))?.[0];
  return found && `U+${found.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}`;
}

const ESCAPES = Object.entries({
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  '\t': '&#x9;',
  '\n': '&#xA;',
  '\r': '&#xD;',
});

/**
 * Returns a function that escapes the characters that `special` matches. It makes one pass for each character, and the
 * ampersand comes first so that the other escapes are not escaped again. A single pass would need a replacement
 * callback, for which V8 holds all matches in memory at once.
 */
function createEscaper(special: RegExp): (value: string) => string {
  const passes = ESCAPES.filter(([character]) => special.test(character)).map(
    ([character, replacement]) => [new RegExp(character, 'g'), replacement] as const,
  );
  return (value) =>
    special.test(value)
      ? passes.reduce((text, [pattern, replacement]) => text.replace(pattern, replacement), value)
      : value;
}

// These escape the characters that Canonical XML escapes.
export const escapeText = createEscaper(/[&<>\r]/);
export const escapeAttribute = createEscaper(/[&<"\t\n\r]/);
