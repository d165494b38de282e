import { authoritiesOf, type IdpSession } from '../authn/session.js';
import type { Peer } from '../federation/peers/peer.js';
import type { AttributeRule, Template } from '../federation/peers/template.js';
import type { LocalParty } from '../saml/endpoint.js';
import { signerFor } from '../saml/outbound/protection.js';
import type { BEARER, SENDER_VOUCHES } from '../saml/parts/confirmation.js';
import { NAME_ID_FORMATS, type NameId, nameIdElement } from '../saml/parts/name-id.js';
import { derivedProxyRestriction, type ProxyRestriction } from '../saml/parts/proxy-restriction.js';
import type { Encryptor } from '../security/encryption/encrypt.js';
import { signElement } from '../security/signing/sign.js';
import { formatInstant } from '../util/text.js';
import { randomId } from '../util/tokens.js';
import {
  type Content,
  element,
  type Serialized,
  typedElement,
  type XmlAttributes,
  type XmlElement,
} from '../xml/build.js';
import type { ReleasedAttribute } from './attribute-release.js';
import type { IdpEndpoint } from './endpoint.js';
import { perSessionId, qualifiedNameId } from './name-ids.js';

/** NotBefore is set this far in the past, because some SPs, such as Salesforce, allow no clock skew. */
const BACKDATING_MS = 30_000;

/** The statement is omitted if there are no attributes, because the schema forbids an empty one. */
export function attributeStatement(
  idp: LocalParty,
  peer: Peer,
  released: readonly ReleasedAttribute[],
  encryptor: Encryptor | undefined,
): Content {
  // The value of eduPersonTargetedID is a NameID element, unless the rule gives it the type string.
  const valueOf = ({ generate, type, existing }: AttributeRule, value: string): XmlElement =>
    generate === 'eduPersonTargetedID' && !type
      ? element(
          'saml:AttributeValue',
          {},
          nameIdElement(qualifiedNameId(idp, peer, NAME_ID_FORMATS.persistent, value, existing)),
        )
      : typedElement('saml:AttributeValue', value, type);
  const attributes = released.map(({ rule, values }) => {
    const names = { Name: rule.name, NameFormat: rule.nameFormat, FriendlyName: rule.friendlyName };
    const unencrypted = element(
      'saml:Attribute',
      names,
      values.map((value) => valueOf(rule, value)),
    );
    if (!rule.encrypt) return unencrypted;
    if (!encryptor) throw new Error('An attribute is to be encrypted, but no key was chosen.');
    return encryptor.encrypt('saml:EncryptedAttribute', unencrypted);
  });
  return attributes.length > 0 && element('saml:AttributeStatement', {}, attributes);
}

export function authnStatement(
  session: IdpSession,
  sp: string,
  contextClass: string,
  { sessionLifetimeSeconds = Infinity }: Template,
  now: number,
): XmlElement {
  const { instant, contextDeclaration } = session.data;
  return element(
    'saml:AuthnStatement',
    {
      AuthnInstant: formatInstant(instant),
      SessionIndex: perSessionId('index', session, sp),
      SessionNotOnOrAfter: formatInstant(Math.min(session.expiresAt, now + sessionLifetimeSeconds * 1000)),
    },
    element(
      'saml:AuthnContext',
      {},
      element('saml:AuthnContextClassRef', {}, contextClass),
      contextDeclaration && element('saml:AuthnContextDeclRef', {}, contextDeclaration),
      authoritiesOf(session.data).map((entityId) => element('saml:AuthenticatingAuthority', {}, entityId)),
    ),
  );
}

export interface AssertionOptions {
  readonly peer: Peer;
  readonly template: Template;
  readonly nameId: NameId | undefined;
  /**
   * The SubjectConfirmation's Method. Only a login uses `bearer`, so that the response to a query can never be used to
   * log in.
   */
  readonly method: typeof BEARER | typeof SENDER_VOUCHES;
  /** The XML attributes of SubjectConfirmationData. */
  readonly confirmation: XmlAttributes;
  /** The ProxyRestriction of the upstream IdP's assertion, if the user logged in at another IdP. */
  readonly proxyRestriction?: ProxyRestriction;
  readonly advice?: XmlElement;
  readonly statements: Content;
  /** If set, the whole assertion is encrypted. */
  readonly encryptor?: Encryptor;
}

/** Builds an assertion, and then signs and encrypts it as the settings require. */
export async function buildAssertion(
  idp: IdpEndpoint,
  options: AssertionOptions,
  now: number,
): Promise<XmlElement | Serialized> {
  const { peer, template, proxyRestriction, encryptor } = options;
  const notOnOrAfter = formatInstant(now + template.lifetimeSeconds * 1000);
  const data = element('saml:SubjectConfirmationData', { NotOnOrAfter: notOnOrAfter, ...options.confirmation });
  const confirmation = element('saml:SubjectConfirmation', { Method: options.method }, data);
  const assertion = element(
    'saml:Assertion',
    { ID: randomId(), IssueInstant: formatInstant(now), Version: '2.0' },
    element('saml:Issuer', {}, idp.entityId),
    element('saml:Subject', {}, options.nameId && nameIdElement(options.nameId), confirmation),
    element(
      'saml:Conditions',
      { NotBefore: formatInstant(now - BACKDATING_MS), NotOnOrAfter: notOnOrAfter },
      element('saml:AudienceRestriction', {}, element('saml:Audience', {}, peer.entityId)),
      proxyRestriction && derivedProxyRestriction(proxyRestriction, peer.entityId),
    ),
    options.advice,
    options.statements,
  );
  const { settings, metadata } = peer;
  // The assertion is always signed if the Response will not be, so that one of the two has a signature.
  const shouldSign =
    (settings.signSamlAssertion ?? template.signSamlAssertion) ||
    metadata.wantsSignedAssertions ||
    !settings.signResponseMessages;
  const outgoingAssertion = shouldSign ? await signElement(assertion, signerFor(idp, settings)) : assertion;
  return encryptor ? encryptor.encrypt('saml:EncryptedAssertion', outgoingAssertion) : outgoingAssertion;
}
