/**
 * Returns `ISSUER!ID`, which makes a user ID unique across the IdPs that issue such IDs. Any "!" or "%" in the issuer
 * is percent-encoded, so that two different pairs never give the same text.
 */
export const qualify = (issuer: string, id: string): string =>
  `${issuer.replaceAll('%', '%25').replaceAll('!', '%21')}!${id}`;
