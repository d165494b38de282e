import { type Attributes, unmetRequirement } from '../../util/attributes.js';
import { parseUrl } from '../../util/urls.js';
import type { AuthorizationRule } from '../endpoint.js';

/**
 * Normalising resolves dot segments and ends a bare origin with a slash, so that a resource cannot escape a prefix or
 * extend it into another host name.
 */
const normalized = (resource: string): string => parseUrl(resource)?.href ?? resource;

/**
 * Matches a ".." segment that normalising leaves in place, in a bare path or beside an encoded slash. Such a resource
 * is denied, because the application may resolve the segment.
 */
const PARENT_SEGMENT = /(^|[/\\]|%2f|%5c)(\.|%2e){2}($|[/\\;?#]|%2f|%5c)/i;

export function isPermitted(
  rules: readonly AuthorizationRule[],
  resource: string,
  actions: readonly string[],
  attributes: Attributes,
): boolean {
  const normalizedResource = normalized(resource);
  if (PARENT_SEGMENT.test(normalizedResource)) return false;
  return rules.some(
    (rule) =>
      normalizedResource.startsWith(normalized(rule.resourcePrefix)) &&
      actions.every((action) => rule.actions?.includes(action) ?? true) &&
      unmetRequirement(rule.requireAttributes, attributes) === undefined,
  );
}
