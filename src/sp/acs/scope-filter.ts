import type { Peer } from '../../federation/peers/peer.js';
import { NAME_ID_FORMATS, type NameId } from '../../saml/parts/name-id.js';
import { type Attributes, collectAttributes } from '../../util/attributes.js';
import { type Problem, problem } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { friendlyNameOf } from '../../util/standard-attributes.js';
import type { WorkBudget } from '../../util/work-budget.js';
import { trimXml } from '../../xml/dom.js';
import type { SpEndpoint } from '../endpoint.js';

/**
 * Returns all names of one attribute, in lower case. The scope check must apply under each name, because an application
 * reads whichever name the IdP sent.
 */
const attributeNames = (name: string, ...aliases: string[]): string[] =>
  [name, `urn:mace:dir:attribute-def:${name}`, ...aliases].map((text) => text.toLowerCase());

const ALWAYS_SCOPED = [
  ...attributeNames('eduPersonPrincipalName', 'urn:oid:1.3.6.1.4.1.5923.1.1.1.6', 'eppn'),
  ...attributeNames('eduPersonScopedAffiliation', 'urn:oid:1.3.6.1.4.1.5923.1.1.1.9'),
  ...attributeNames('eduPersonUniqueId', 'urn:oid:1.3.6.1.4.1.5923.1.1.1.13'),
  ...attributeNames('subject-id', 'urn:oasis:names:tc:SAML:attribute:subject-id'),
  ...attributeNames('pairwise-id', 'urn:oasis:names:tc:SAML:attribute:pairwise-id'),
];
const MAIL_NAMES = attributeNames('mail', 'urn:oid:0.9.2342.19200300.100.1.3');

/** The maximum number of distinct domains that are checked for one identity, if some of the scopes are patterns. */
const MAX_DOMAINS = 64;
const MAX_NAMES_IN_LOG = 5;

const scopedNamesOf = memoize(({ scopedAttributes, standardNames }: SpEndpoint): ReadonlySet<string> => {
  const extraNames = scopedAttributes
    .flatMap((name) => (standardNames ? [name, friendlyNameOf(name) ?? name] : name))
    .map((name) => name.toLowerCase());
  return new Set([
    ...ALWAYS_SCOPED,
    ...extraNames,
    ...(extraNames.some((name) => MAIL_NAMES.includes(name)) ? MAIL_NAMES : []),
  ]);
});

/** A value with two "@" signs has no scope, because applications disagree on which one starts it. */
function domainOf(value: string): string | undefined {
  const [, domain, extra] = value.split('@', 3);
  return extra === undefined ? domain : undefined;
}

/**
 * True if the NameID has the emailAddress format, or contains "@" and could name another IdP's user. A NameID could
 * name such a user if the SP has several IdPs, does not prefix user IDs with the issuer, and may derive the user ID
 * from the NameID, directly or through an expression.
 */
function isScopedNameId({ value, format }: NameId, sp: SpEndpoint, { rules }: Peer): boolean {
  const { userIdAttribute } = sp;
  const mayBecomeUserId =
    userIdAttribute === undefined ||
    rules.attributes.some(({ name, expression }) => expression && name === userIdAttribute);
  const canNameOtherIdpsUser = sp.isFederated && !sp.qualifyUserIds && mayBecomeUserId;
  return trimXml(format ?? '') === NAME_ID_FORMATS.emailAddress || (canNameOtherIdpsUser && value.includes('@'));
}

export interface AssertedIdentity {
  readonly nameId: NameId | undefined;
  readonly attributes: Attributes;
}

export interface FilteredIdentity extends AssertedIdentity {
  /** A warning about the values that were removed, if any. It names only their domains, never whole values. */
  readonly scopeWarning?: Problem;
  /** True if the user ID is missing, and a dropped value may be the cause. */
  readonly isUserIdFilteredOut?: boolean;
}

/**
 * Removes each value of the form name@domain whose domain is outside the IdP's scopes, which are the domains that the
 * IdP is allowed to assert. Only scoped attributes and the NameID are checked. An IdP without scopes is not restricted.
 */
export function filterByScope(
  sp: SpEndpoint,
  peer: Peer,
  asserted: AssertedIdentity,
  budget: WorkBudget,
): FilteredIdentity {
  const { entityId, scopes } = peer;
  if (!scopes) return asserted;
  // The key `undefined` stands for a value that has no single domain. Such a value is always rejected.
  const isAllowedByDomain = new Map<string | undefined, boolean>([[undefined, false]]);
  const rejectedDomainByName = new Map<string, string | undefined>();
  // Returns whether a value is in scope, and records its domain for the log if it is not. If the scopes have patterns,
  // the domains after the first MAX_DOMAINS are rejected without being matched.
  const checkAndRecord = (name: string, value: string): boolean => {
    const domain = domainOf(value);
    if (
      domain !== undefined &&
      !isAllowedByDomain.has(domain) &&
      !(scopes.hasPatterns && isAllowedByDomain.size > MAX_DOMAINS)
    )
      isAllowedByDomain.set(domain, scopes.covers(domain, budget));
    if (!isAllowedByDomain.get(domain)) rejectedDomainByName.set(name, domain);
    return isAllowedByDomain.get(domain) ?? false;
  };

  const { nameId: assertedNameId } = asserted;
  // The NameID is checked only against scopes that the admin has set, not against scopes from the IdP's metadata.
  const nameId =
    assertedNameId &&
    scopes.isSetByAdmin &&
    isScopedNameId(assertedNameId, sp, peer) &&
    !checkAndRecord('NameID', assertedNameId.value)
      ? undefined
      : assertedNameId;
  const attributes = collectAttributes(
    Object.entries(asserted.attributes).flatMap(([name, values]) => {
      const kept = scopedNamesOf(sp).has(name.toLowerCase())
        ? values.filter((value) => checkAndRecord(name, value))
        : values;
      return kept.length === 0 && values.length > 0 ? [] : [[name, kept] as const];
    }),
  );
  if (rejectedDomainByName.size === 0) return asserted;

  const reported = [...rejectedDomainByName].slice(0, MAX_NAMES_IN_LOG);
  const detail = `Values of ${reported.map(([name]) => name).join(', ')} are outside the scopes of ${entityId}, and are dropped.`;
  const received = [...new Set(reported.map(([, domain]) => domain || 'no single scope'))].join(', ');
  const { userIdAttribute } = sp;
  return {
    nameId,
    attributes,
    scopeWarning: problem('SCOPE_MISMATCH', detail, { expected: scopes.describe(), received }),
    isUserIdFilteredOut:
      userIdAttribute === undefined
        ? nameId !== assertedNameId
        : rejectedDomainByName.has(userIdAttribute) && !(userIdAttribute in attributes),
  };
}
