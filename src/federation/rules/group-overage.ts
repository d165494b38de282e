import type { Attributes } from '../../util/attributes.js';
import { SignetError } from '../../util/errors.js';

/** Entra ID sends this attribute in place of the groups of a user who has more than fit into an assertion. */
export const GROUP_OVERAGE_LINK = 'http://schemas.microsoft.com/claims/groups.link';

/** `user` as a whole, or indexed by a computed name, may be any attribute. */
const ANY_ATTRIBUTE = /(?<![\w.'"])user\b(?!\s*(\.\s*\w+\b(?!\s*\()|\[\s*('[^']*'|"[^"]*")\s*\]))/;

/** The names in `user.name`, `user["name"]` and `"name" in user`. */
const ATTRIBUTE_NAMES = /\buser\s*(?:\.\s*(\w+)|\[\s*['"]([^'"]*))|['"]([^'"]*)['"]\s+in\s+user\b(?!\s*[.[])/g;

const mentionsGroups = (text: string): boolean => /group|memberof/i.test(text.replaceAll(GROUP_OVERAGE_LINK, ''));

/**
 * The admin chooses the claim's name at Entra ID. Groups can also be sent as roles, and the role attribute is then
 * missing.
 */
export const mayBeGroupsAttribute = (name: string, user: Attributes): boolean =>
  mentionsGroups(name) || (/role/i.test(name) && !Object.hasOwn(user, name));

/** An expression can let a user in because a value is absent, and any attribute that is missing may be the groups. */
export const mayReadGroups = (expression: string, user: Attributes): boolean =>
  mentionsGroups(expression) ||
  ANY_ATTRIBUTE.test(expression.replace(/(['"])[^'"]*\1\s+in\s+user\b(?!\s*[.[])/g, '')) ||
  [...expression.matchAll(ATTRIBUTE_NAMES)].some(([, a, b, c]) => !Object.hasOwn(user, a ?? b ?? c ?? ''));

export const hasGroupOverage = (user: Attributes): boolean => Object.hasOwn(user, GROUP_OVERAGE_LINK);

/**
 * The user's groups are unknown rather than empty. Treating them as empty would admit the user through a rule that
 * excludes a group.
 */
export const groupOverageError = (reader: string): SignetError =>
  new SignetError('GROUP_OVERAGE', `Entra ID sent a link in place of the user’s groups, and ${reader} reads them.`);
