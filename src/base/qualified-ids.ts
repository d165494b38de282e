/** `ISSUER!ID`. The issuer's own "!" is escaped, so no two pairs give the same text. */
export const qualify = (issuer: string, id: string): string =>
  `${issuer.replaceAll('%', '%25').replaceAll('!', '%21')}!${id}`;
