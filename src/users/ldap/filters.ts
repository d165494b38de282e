import { AndFilter, EqualityFilter, Filter, FilterParser } from 'ldapts';
import { withErrorCode, SignetError } from '../../errors.js';
import { isBinary } from './entries.js';

/** One pass, so that a value which looks like a placeholder stays a value. */
export const fillFilter = (template: string, values: Record<string, string>): string =>
  template.replace(/\{(username|dn)\}/g, (placeholder, name: string) =>
    name in values ? Filter.escape(values[name] ?? '') : placeholder,
  );

export function checkFilter(template: string): void {
  // The parser closes open parentheses by itself, which would change the meaning of a filter inside another.
  if (template.split('(').length !== template.split(')').length) {
    throw new SignetError('CONFIG_INVALID_VALUE', 'The parentheses of this LDAP filter do not balance.');
  }
  withErrorCode('CONFIG_INVALID_VALUE', 'This is not an LDAP filter', () =>
    FilterParser.parseString(fillFilter(template, { username: 'name', dn: 'dn' })),
  );
}

/** For a value as Signet releases it. A binary one cannot go through a filter’s text, which is read as UTF-8. */
export const equalTo = (attribute: string, value: string): Filter =>
  new EqualityFilter({ attribute, value: isBinary(attribute) ? Buffer.from(value, 'base64') : value });

/** One comparison with the typed name: its attribute, any matching rule or operator, and its value. */
const COMPARISON = /\(([^()&|!:=~<>]*)((?::[^()=]*)?[~<>]?)=([^()]*\{username\}[^()]*)\)/g;

/**
 * The login filter for any typed name. A wildcard is legal only after a plain "=", so matching rules and other operators
 * are dropped. A comparison that names no real attribute, such as Active Directory’s `anr`, is true for every entry.
 */
function forAnyName(loginFilter: string): string {
  return loginFilter.replace(COMPARISON, (_, attribute: string, rule: string, value: string) =>
    /^(anr)?$/i.test(attribute) || /:dn:/i.test(rule)
      ? '(objectClass=*)'
      : `(${attribute}=${value.replace(/(\*|\{username\})+/g, '*')})`,
  );
}

export const allOf = (...filters: Filter[]): Filter => new AndFilter({ filters });

/** The rest of the login filter still applies, so an account that it no longer matches is gone. */
export const restrictToUsers = (loginFilter: string, condition: Filter): Filter =>
  allOf(condition, FilterParser.parseString(forAnyName(loginFilter)));
