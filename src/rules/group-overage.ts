import type { Attributes } from '../base/attributes.js';
import { SignetError } from '../errors.js';

/** Entra ID sends this attribute in place of the groups of a user who has more than fit into an assertion. */
export const GROUP_OVERAGE_LINK = 'http://schemas.microsoft.com/claims/groups.link';

/** `user` as a whole, or indexed by a computed name, may be any attribute. */
const ANY_ATTRIBUTE = /(?<![\w.'"])user\b(?!\s*(\.\s*\w+\b(?!\s*\()|\[\s*('[^']*'|"[^"]*")\s*\]))/;

/** The admin chooses the claim’s name at Entra ID, so every name that speaks of groups counts. */
export const namesGroups = (text: string): boolean => /group|memberof/i.test(text.replaceAll(GROUP_OVERAGE_LINK, ''));

export const mayReadGroups = (expression: string): boolean =>
  namesGroups(expression) || ANY_ATTRIBUTE.test(expression.replace(/(['"])[^'"]*\1\s+in\s+user\b(?!\s*[.[])/g, ''));

export const hasGroupOverage = (user: Attributes): boolean => Object.hasOwn(user, GROUP_OVERAGE_LINK);

/** The groups are unknown, not empty. A rule that keeps a group out would otherwise let this user in. */
export const groupOverage = (reader: string): SignetError =>
  new SignetError('GROUP_OVERAGE', `Entra ID sent a link in place of the user’s groups, and ${reader} reads them.`);
