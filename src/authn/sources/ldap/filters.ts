import { AndFilter, EqualityFilter, Filter, FilterParser } from 'ldapts';
import { SignetError, withErrorCode } from '../../../util/errors.js';
import { isBinary } from './entries.js';

/** Replaces the placeholders in one pass, so that a value that looks like a placeholder is not replaced again. */
export const fillFilter = (template: string, values: Record<string, string>): string =>
  template.replace(/\{(username|dn)\}/g, (placeholder, name: string) =>
    name in values ? Filter.escape(values[name] ?? '') : placeholder,
  );

export function checkFilter(template: string): void {
  // The parser silently closes open parentheses, which would change the meaning of a filter that is nested in another.
  if (template.split('(').length !== template.split(')').length) {
    throw new SignetError('CONFIG_INVALID_VALUE', 'The parentheses of this LDAP filter do not balance.');
  }
  withErrorCode('CONFIG_INVALID_VALUE', 'This is not an LDAP filter', () =>
    FilterParser.parseString(fillFilter(template, { username: 'name', dn: 'dn' })),
  );
}

/**
 * Builds an equality filter. The value of a binary attribute is given in base64, as Signet sends it to SPs. The filter
 * is built as an object, because a filter string is read as UTF-8 and so cannot hold a binary value.
 */
export const equalTo = (attribute: string, value: string): Filter =>
  new EqualityFilter({ attribute, value: isBinary(attribute) ? Buffer.from(value, 'base64') : value });

/**
 * Matches one comparison with the user name, and captures its attribute, any matching rule or operator, and its value.
 */
const COMPARISON = /\(([^()&|!:=~<>]*)((?::[^()=]*)?[~<>]?)=([^()]*\{username\}[^()]*)\)/g;

/**
 * Rewrites the login filter (the `searchFilter` setting, which finds a user by `{username}`) to match any user name. A
 * wildcard is legal only after a plain "=", so matching rules and other operators are dropped. A comparison that names
 * no real attribute, such as Active Directory's `anr`, becomes true for every entry.
 */
function forAnyName(loginFilter: string): string {
  return loginFilter.replace(COMPARISON, (_, attribute: string, rule: string, value: string) =>
    /^(anr)?$/i.test(attribute) || /:dn:/i.test(rule)
      ? '(objectClass=*)'
      : `(${attribute}=${value.replace(/(\*|\{username\})+/g, '*')})`,
  );
}

export const allOf = (...filters: Filter[]): Filter => new AndFilter({ filters });

/**
 * Returns a filter for the entries that meet the condition and that the login filter accepts under some name. A lookup
 * by ID or attribute thus finds no account that the login filter excludes.
 */
export const restrictToUsers = (loginFilter: string, condition: Filter): Filter =>
  allOf(condition, FilterParser.parseString(forAnyName(loginFilter)));
