/** Returns `ISSUER!ID`. Any "!" in the issuer is escaped, so that two different pairs never give the same text. */
export const qualify = (issuer: string, id: string): string =>
  `${issuer.replaceAll('%', '%25').replaceAll('!', '%21')}!${id}`;
