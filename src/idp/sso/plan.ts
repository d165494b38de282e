import { bestLocalContext } from '../../authn/endpoint.js';
import type { LoginRequirements } from '../../authn/requirements.js';
import type { Peer } from '../../federation/peers/peer.js';
import type { AttributeRule, Template } from '../../federation/peers/template.js';
import { loginTemplate } from '../../federation/peers/templates.js';
import { type InboundMessage, validLoginHint } from '../../saml/bindings/decode.js';
import type { RequestContext, ValidationContext } from '../../saml/context.js';
import { validateMessage } from '../../saml/inbound/gate.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { encryptionSettingsFor } from '../../saml/outbound/protection.js';
import { requireAuthnContextClass } from '../../saml/parts/authn-context.js';
import { isUnspecified, NAME_ID_FORMATS } from '../../saml/parts/name-id.js';
import type { EncryptionSettings } from '../../security/encryption/encrypt.js';
import { SignetError } from '../../util/errors.js';
import type { WorkBudget } from '../../util/work-budget.js';
import type { IdpEndpoint } from '../endpoint.js';
import { attributesOfService, requestedRules } from '../requested-attributes.js';
import { defaultAcs, requireAcs } from './acs-selection.js';
import { type LoginRequest, readAuthnRequest, type ReplyAddress, replyAddressOf } from './authn-request.js';
import { checkSubjectFormat, loginHintFromSubject } from './requested-subject.js';

/**
 * How an AuthnRequest will be answered. It is worked out first, so that nobody enters a password for a request that
 * must fail.
 */
export interface LoginPlan {
  readonly request: LoginRequest;
  readonly peer: Peer;
  readonly requirements: LoginRequirements;
  /** The configuration of what this SP's assertions contain. */
  readonly template: Template;
  readonly nameIdFormat: string;
  /** The template's attribute rules, reduced to those that this SP gets. */
  readonly rules: readonly AttributeRule[];
  readonly encryption?: EncryptionSettings;
  /** The work budget of the HTTP request that created this plan. */
  readonly budget: WorkBudget;
}

export function requireTemplate(template: Template | undefined, peer: Peer): Template {
  if (!template) throw new SignetError('TEMPLATE_MISSING', `No assertion template applies to ${peer.entityId}.`);
  return template;
}

/**
 * Returns the NameID format to issue. A request for any other format than the template's is an error, unless the SP's
 * `ignoreNameIdPolicy` setting is on, in which case the SP gets the template's format. A request for a transient NameID
 * is met, unless that setting is 'always'.
 */
function formatFor(
  { nameIdFormat: requestedFormat, spNameQualifier }: LoginRequest,
  { nameId }: Template,
  peer: Peer,
): string {
  const ignoresPolicy = peer.rules.ignoreNameIdPolicy;
  if (spNameQualifier && spNameQualifier !== peer.entityId && !ignoresPolicy) {
    throw new SignetError('NAME_ID_POLICY', 'The request asks for another SP’s NameID.', {
      expected: peer.entityId,
      received: spNameQualifier,
    });
  }
  if (requestedFormat === NAME_ID_FORMATS.transient && ignoresPolicy !== 'always') return requestedFormat;
  if (isUnspecified(requestedFormat) || requestedFormat === nameId.format || ignoresPolicy) return nameId.format;
  throw new SignetError('NAME_ID_POLICY', 'The template does not give the format that NameIDPolicy asks for.', {
    expected: nameId.format,
    received: requestedFormat,
  });
}

/** Returns what the user's login must satisfy, according to the AuthnRequest and the SP's settings. */
function requirementsOf(request: LoginRequest, peer: Peer): LoginRequirements {
  return {
    forceAuthn: request.forceAuthn,
    isPassive: request.isPassive,
    context: request.context,
    proxyCount: request.proxyCount,
    idpList: request.idpList,
    getComplete: request.getComplete,
    requesterIds: request.requesterIds,
    requireSecondFactor: peer.rules.requireSecondFactor,
    loginHint: validLoginHint(loginHintFromSubject(request)) ?? request.loginHint,
    // `heldAt` is the time at which the request was stored. With ForceAuthn, the user must log in after that time.
    savedAt: request.heldAt,
    // A user can go back to a request whose Response was already sent. With ForceAuthn, they must then log in again.
    isAnswered: request.isAnswered,
  };
}

/**
 * Checks a request against the peer's template and settings. It runs again each time the user continues the login, for
 * example by submitting a form, because the configuration may have changed.
 */
export function planLogin(
  idp: IdpEndpoint,
  request: LoginRequest,
  { checks, now, audit, budget }: ValidationContext,
): LoginPlan {
  const peer = idp.peers.require(request.sp, now);
  audit.peer = peer.entityId;
  requireAcs(idp, peer, request);
  const template = checks.run(
    'Template',
    () => requireTemplate(loginTemplate(peer.templates, request), peer),
    ({ key }) => key,
  );
  const nameIdFormat = checks.run(
    'NameIDPolicy',
    () => formatFor(request, template, peer),
    (format) => format,
  );
  if (request.subjectFormat && !peer.rules.ignoreNameIdPolicy)
    checks.run('Subject format', () => checkSubjectFormat(request, nameIdFormat));
  // The RequestedAuthnContext can be checked in advance only if every user logs in here with a password. If an upstream
  // provider or the application that embeds Signet authenticates users, the context is known only after the login.
  if (idp.users.takesOnlyPasswords)
    checks.run(
      'RequestedAuthnContext',
      () => requireAuthnContextClass(request.context, bestLocalContext(idp)),
      (contextClass) => contextClass,
    );
  const rules = template.onlyRequestedAttributes
    ? checks.run('Requested attributes', () =>
        requestedRules(template, peer, attributesOfService(peer, request.attributeServiceIndex)),
      )
    : template.attributes;
  const encrypts = peer.settings.encryptAssertions || rules.some(({ encrypt }) => encrypt);
  const encryption = encrypts
    ? checks.run(
        'Encryption key',
        () => encryptionSettingsFor(peer, now),
        ({ cipher }) => cipher,
      )
    : undefined;
  return {
    request,
    peer,
    requirements: requirementsOf(request, peer),
    template,
    nameIdFormat,
    rules,
    encryption,
    budget,
  };
}

/**
 * Runs every check on an AuthnRequest. `onAddress` is called as soon as it is known where an error Response may be
 * sent.
 */
export async function validateAuthnRequest(
  idp: IdpEndpoint,
  inbound: InboundMessage,
  context: ValidationContext,
  onAddress?: (address: ReplyAddress, message: ValidatedMessage) => void,
): Promise<LoginPlan> {
  const { checks } = context;
  // `validateMessage` always runs the callback before it returns.
  let address!: ReplyAddress;
  const message = await validateMessage(idp, inbound, 'AuthnRequest', context, (verifiedMessage) => {
    address = checks.run(
      'Return address',
      () => replyAddressOf(verifiedMessage),
      ({ consumerUrl }) => consumerUrl,
    );
    onAddress?.(address, verifiedMessage);
  });
  const authnRequest = await checks.runAsync('Request', readAuthnRequest(message, address, idp.users.isProxy));
  return planLogin(idp, { ...address, ...authnRequest }, context);
}

/** Plans an IdP-initiated login, whose Response goes to the SP's default ACS. */
export async function planUnsolicited(
  idp: IdpEndpoint,
  sp: string,
  relayState: string | undefined,
  context: RequestContext,
): Promise<LoginPlan> {
  await idp.peers.load(sp, context.browser.address);
  const peer = idp.peers.require(sp, context.now);
  return planLogin(idp, { sp, ...defaultAcs(idp, peer), relayState: relayState ?? peer.rules.relayState }, context);
}
