// XML 1.0 section 2.2. With the u flag, the surrogate range matches only halves that have no partner.
// eslint-disable-next-line no-control-regex
const ILLEGAL = /[\0-\x08\x0B\x0C\x0E-\x1F\uD800-\uDFFF\uFFFE\uFFFF]/u;

/** The first character that XML cannot carry, as U+XXXX. */
export function illegalCharacterIn(text: string): string | undefined {
  const found = ILLEGAL.exec(text)?.[0];
  return found && `U+${found.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}`;
}
