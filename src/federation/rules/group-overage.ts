import type { Attributes } from '../../util/attributes.js';
import { SignetError } from '../../util/errors.js';

/**
 * Entra ID sends this attribute in place of the groups of a user who has more than fit into an assertion. It calls that
 * situation a group overage.
 */
export const GROUP_OVERAGE_LINK = 'http://schemas.microsoft.com/claims/groups.link';

/**
 * A rule is a CEL expression in which `user` is the map of the user's attributes. This matches `user` used as a whole
 * or indexed by a computed name, in which case the rule might read any attribute.
 */
const ANY_ATTRIBUTE = /(?<![\w.'"])user\b(?!\s*(\.\s*\w+\b(?!\s*\()|\[\s*('[^']*'|"[^"]*")\s*\]))/;

/** The names in `user.name`, `user["name"]` and `"name" in user`. */
const ATTRIBUTE_NAMES = /\buser\s*(?:\.\s*(\w+)|\[\s*['"]([^'"]*))|['"]([^'"]*)['"]\s+in\s+user\b(?!\s*[.[])/g;

const mentionsGroups = (text: string): boolean => /group|memberof/i.test(text.replaceAll(GROUP_OVERAGE_LINK, ''));

/**
 * True if this attribute may be the one that would have carried the groups. It is guessed from the name, because the
 * admin chooses the claim's name at Entra ID. Groups can also be sent as roles, so a missing role attribute counts too.
 */
export const mayBeGroupsAttribute = (name: string, user: Attributes): boolean =>
  mentionsGroups(name) || (/role/i.test(name) && !Object.hasOwn(user, name));

/**
 * True if the expression mentions groups, might read any attribute, or names an attribute that the user lacks. The last
 * case counts because the missing attribute might be the groups under another name, and an expression such as `!("x" in
 * user.teams)` would then admit the user.
 */
export const mayReadGroups = (expression: string, user: Attributes): boolean =>
  mentionsGroups(expression) ||
  ANY_ATTRIBUTE.test(expression.replace(/(['"])[^'"]*\1\s+in\s+user\b(?!\s*[.[])/g, '')) ||
  [...expression.matchAll(ATTRIBUTE_NAMES)].some(
    ([, dotName, indexName, testedName]) => !Object.hasOwn(user, dotName ?? indexName ?? testedName ?? ''),
  );

export const hasGroupOverage = (user: Attributes): boolean => Object.hasOwn(user, GROUP_OVERAGE_LINK);

/**
 * Returns the error for a rule that reads groups that Entra ID did not send. The groups are unknown rather than empty,
 * and treating them as empty would admit the user through a rule that excludes a group.
 */
export const groupOverageError = (ruleDescription: string): SignetError =>
  new SignetError(
    'GROUP_OVERAGE',
    `Entra ID sent a link in place of the user’s groups, and ${ruleDescription} reads them.`,
  );
