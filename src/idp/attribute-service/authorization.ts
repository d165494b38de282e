import { type Attributes, unmetRequirement } from '../../util/attributes.js';
import { parseUrl } from '../../util/urls.js';
import type { AuthorizationRule } from '../endpoint.js';

/**
 * Normalises a resource that is a URL. Dot segments are resolved, so that `/public/../admin` does not match the prefix
 * `/public/`. A bare origin gets a final slash, so that the prefix `https://a.example` does not match
 * `https://a.example.net`.
 */
const normalized = (resource: string): string => parseUrl(resource)?.href ?? resource;

/**
 * Matches a ".." segment that normalising leaves in place, for example in a resource that is not an absolute URL, or
 * beside an encoded slash. Such a resource is denied, because the SP might resolve the segment and leave the prefix.
 */
const PARENT_SEGMENT = /(^|[/\\]|%2f|%5c)(\.|%2e){2}($|[/\\;?#]|%2f|%5c)/i;

/**
 * Decides an AuthzDecisionQuery. One rule must match the resource, all the actions and the user's attributes. A rule
 * without `actions` allows every action.
 */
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
