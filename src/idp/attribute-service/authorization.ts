import { type Attributes, unmetRequirement } from '../../util/attributes.js';
import { parseUrl } from '../../util/urls.js';
import type { AuthorizationRule } from '../endpoint.js';

/**
 * Normalising resolves dot segments and ends a bare origin with a slash, so that a resource cannot escape a prefix or
 * extend it into another host name.
 */
const normalized = (resource: string): string => parseUrl(resource)?.href ?? resource;

/**
 * A ".." that remains, in a bare path or behind an encoded slash, is refused, because the application may resolve it.
 */
const PARENT_SEGMENT = /(^|[/\\]|%2f|%5c)(\.|%2e){2}($|[/\\;?#]|%2f|%5c)/i;

export function isPermitted(
  rules: readonly AuthorizationRule[],
  resource: string,
  actions: readonly string[],
  attributes: Attributes,
): boolean {
  const target = normalized(resource);
  if (PARENT_SEGMENT.test(target)) return false;
  return rules.some(
    (rule) =>
      target.startsWith(normalized(rule.resourcePrefix)) &&
      actions.every((action) => rule.actions?.includes(action) ?? true) &&
      unmetRequirement(rule.requireAttributes, attributes) === undefined,
  );
}
