import type { WorkBudget } from '../base/work-budget.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Peer } from '../peers/peer.js';
import { type AttributeRule, loginTemplate, type Template } from '../peers/templates.js';
import { type AuthnContext, multiFactorContext, requireContext } from '../saml/parts/authn-context.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import type { Examination } from '../saml/exchange.js';
import { admit } from '../saml/inbound/gate.js';
import type { Message } from '../saml/inbound/message.js';
import { isUnspecified, NAME_ID_FORMATS } from '../saml/parts/name-id.js';
import { encryptionPlanFor } from '../saml/outbound/protection.js';
import type { EncryptionPlan } from '../xmlsec/encrypt.js';
import { checkSubjectFormat } from './asked-subject.js';
import { requireConsumer } from './consumers.js';
import { type LoginRequest, type ReplyAddress, replyAddressOf, wishesOf } from './request.js';
import { requestedRules, serviceOf } from './requested.js';

/** How a request will be answered. It is worked out before anyone is asked for a password. */
export interface LoginPlan {
  readonly request: LoginRequest;
  readonly peer: Peer;
  readonly template: Template;
  readonly nameIdFormat: string;
  /** The template’s, as far as the SP is to get them. */
  readonly rules: readonly AttributeRule[];
  readonly encryption?: EncryptionPlan;
  /** That of the HTTP request in which the plan was made. */
  readonly budget: WorkBudget;
}

export function requireTemplate(template: Template | undefined, peer: Peer): Template {
  if (!template) throw new SignetError('TEMPLATE_MISSING', `No template serves ${peer.entityId}.`);
  return template;
}

function formatFor({ nameIdFormat: asked, spNameQualifier }: LoginRequest, { nameId }: Template, peer: Peer): string {
  const lenient = peer.rules.ignoreNameIdPolicy;
  if (spNameQualifier && spNameQualifier !== peer.entityId && !lenient) {
    throw new SignetError('NAME_ID_POLICY', 'The request asks for another SP’s NameID.', {
      expected: peer.entityId,
      received: spNameQualifier,
    });
  }
  if (asked === NAME_ID_FORMATS.transient) return asked;
  if (isUnspecified(asked) || asked === nameId.format || lenient) return nameId.format;
  throw new SignetError('NAME_ID_POLICY', 'The template does not give the format that NameIDPolicy asks for.', {
    expected: nameId.format,
    received: asked,
  });
}

/** The most that a file or LDAP user can earn. */
export const bestOwnContext = ({ secondFactor, passwordContext }: IdpEndpoint): AuthnContext =>
  secondFactor ? multiFactorContext(passwordContext) : { contextClass: passwordContext };

/** It runs again after the password, because the configuration may have changed meanwhile. */
export function planLogin(
  idp: IdpEndpoint,
  request: LoginRequest,
  { checks, now, audit, budget }: Examination,
): LoginPlan {
  const peer = idp.peers.require(request.sp, now);
  audit.peer = peer.entityId;
  requireConsumer(idp, peer, request);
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
  // What another provider or the application can do shows only in its answer.
  if (idp.users.takesOnlyPasswords)
    checks.run(
      'RequestedAuthnContext',
      () => requireContext(request.context, bestOwnContext(idp)),
      (met) => met,
    );
  const rules = template.onlyRequestedAttributes
    ? checks.run('Requested attributes', () =>
        requestedRules(template, peer, serviceOf(peer, request.attributeServiceIndex)),
      )
    : template.attributes;
  const encrypts = peer.settings.encryptAssertions || rules.some(({ encrypt }) => encrypt);
  const encryption = encrypts
    ? checks.run(
        'Encryption key',
        () => encryptionPlanFor(peer, now),
        ({ cipher }) => cipher,
      )
    : undefined;
  return { request, peer, template, nameIdFormat, rules, encryption, budget };
}

/** Every check on an AuthnRequest. `onAddress` learns where a refusal may be sent, as soon as that is known. */
export async function examineAuthnRequest(
  idp: IdpEndpoint,
  inbound: Inbound,
  examination: Examination,
  onAddress?: (address: ReplyAddress, message: Message) => void,
): Promise<LoginPlan> {
  const { checks } = examination;
  // The gate returns no message without having run the callback.
  let address!: ReplyAddress;
  const message = await admit(idp, inbound, 'AuthnRequest', examination, (authenticated) => {
    address = checks.run(
      'Return address',
      () => replyAddressOf(authenticated),
      ({ consumerUrl }) => consumerUrl,
    );
    onAddress?.(address, authenticated);
  });
  const wishes = await checks.after('Request', wishesOf(message, address, idp.users.isProxy));
  return planLogin(idp, { ...address, ...wishes }, examination);
}
