import { urlsOf } from '../../saml/endpoint.js';
import { checkValidityPeriod } from '../../saml/inbound/time.js';
import { BEARER } from '../../saml/parts/confirmation.js';
import { audiencesIn } from '../../saml/parts/proxy-restriction.js';
import { SignetError, signetErrorOrRethrow, truncate } from '../../util/errors.js';
import { nearMissHintAmong } from '../../util/near-miss.js';
import { findSameUrl } from '../../util/urls.js';
import { attribute, children, type Element, isNamed, optionalChild, trimmedAttribute } from '../../xml/dom.js';
import { optionalInstant } from '../../xml/instants.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import type { SpEndpoint } from '../endpoint.js';

/**
 * OneTimeUse needs no check here, because every assertion is accepted only once. ProxyRestriction is enforced later, if
 * this server proxies the login and issues an assertion of its own.
 */
const SUPPORTED_CONDITIONS = ['saml:AudienceRestriction', 'saml:OneTimeUse', 'saml:ProxyRestriction'] as const;

export function rejectUnknownConditions(conditions: Element): void {
  const unknown = children(conditions).find(
    (condition) => !SUPPORTED_CONDITIONS.some((name) => isNamed(condition, name)),
  );
  if (!unknown) return;
  const type = unknown.getAttributeNS(NAMESPACES.xsi, 'type');
  throw new SignetError('CONDITION_UNKNOWN', undefined, {
    received: type ? `${unknown.localName} of type ${type}` : unknown.tagName,
  });
}

/** There must be an AudienceRestriction (profiles 4.1.4.2), and each one must name this SP (core 2.5.1.4). */
export function checkAudience(conditions: Element | undefined, { entityId }: SpEndpoint): string {
  const restrictions = (conditions ? children(conditions, 'saml:AudienceRestriction') : []).map(audiencesIn);
  const restrictionWithoutThisSp = restrictions.find((audiences) => !audiences.includes(entityId));
  if (restrictions.length > 0 && !restrictionWithoutThisSp) return entityId;
  const unmetAudiences = restrictionWithoutThisSp ?? [];
  const hint = nearMissHintAmong(unmetAudiences, entityId);
  // Entra ID adds this prefix to an application identifier that is not a URI.
  const spnAudience = unmetAudiences.find((audience) => audience.startsWith('spn:'));
  throw new SignetError('AUDIENCE_MISMATCH', `The audience is not this endpoint’s entity ID.${hint}`, {
    expected: entityId,
    received: unmetAudiences.join(', ') || 'no audience',
    fix:
      spnAudience &&
      `Entra ID uses this form of the application’s identifier. If it means this endpoint, set this endpoint’s entityId to "${truncate(spnAudience, 100)}".`,
  });
}

function bearerData(subject: Element): (Element | undefined)[] {
  const bearers = children(subject, 'saml:SubjectConfirmation').filter(
    (node) => trimmedAttribute(node, 'Method') === BEARER,
  );
  return bearers.map((node) => optionalChild(node, 'saml:SubjectConfirmationData'));
}

function checkBearer(data: Element | undefined, sp: SpEndpoint, now: number): Element {
  if (!data || !attribute(data, 'NotOnOrAfter'))
    throw new SignetError('CONFIRMATION_INVALID', 'The bearer confirmation has no NotOnOrAfter.');
  const accepted = urlsOf(sp, 'assertionConsumer');
  const received = trimmedAttribute(data, 'Recipient') ?? 'none';
  if (!findSameUrl(accepted, received)) {
    throw new SignetError(
      'RECIPIENT_MISMATCH',
      `The Recipient is not this endpoint’s ACS URL.${nearMissHintAmong(accepted, received)}`,
      { expected: accepted.join(' or '), received },
    );
  }
  checkValidityPeriod(data, sp, now);
  return data;
}

/**
 * Returns the SubjectConfirmationData of the first bearer confirmation that is valid in every respect (profiles
 * 4.1.4.3).
 */
export function confirmBearer(subject: Element, sp: SpEndpoint, now: number): Element {
  let failure: SignetError | undefined;
  for (const data of bearerData(subject)) {
    try {
      return checkBearer(data, sp, now);
    } catch (thrown) {
      failure ??= signetErrorOrRethrow(thrown);
    }
  }
  throw (
    failure ??
    new SignetError('CONFIRMATION_INVALID', 'The Subject has no bearer confirmation.', {
      fix: 'Have the IdP add one. Only an additional, attribute-only assertion in a signed Response may omit the confirmation or use the sender-vouches method.',
    })
  );
}

/**
 * Returns when the last of the bearer confirmations expires. All of them count, not only the one that was accepted,
 * because a replay could use any confirmation that is still valid.
 */
export function lastConfirmationEnd(subject: Element, sp: SpEndpoint): number {
  // A confirmation without NotOnOrAfter is never accepted, so it counts as having expired at time 0.
  const ends = bearerData(subject).map((data) => (data && optionalInstant(data, 'NotOnOrAfter')) ?? 0);
  return ends.reduce((latest, end) => Math.max(latest, end), 0) + sp.clockSkewSeconds * 1000;
}
