import { effectiveRequestedContext } from '../../authn/requirements.js';
import { type Login, recordLogin } from '../../authn/session.js';
import type { Peer } from '../../federation/peers/peer.js';
import { templateForAcsUrl } from '../../federation/peers/templates.js';
import type { RequestContext } from '../../saml/context.js';
import { type BrowserMessage, encodeForBrowser, protocolMessage } from '../../saml/outbound/messages.js';
import { requireAuthnContextClass } from '../../saml/parts/authn-context.js';
import { BEARER } from '../../saml/parts/confirmation.js';
import {
  hasSpecificStatus,
  isOutage,
  type Status,
  statusElement,
  statusFor,
  SUCCESS,
} from '../../saml/parts/status.js';
import { addParticipant, isParticipant } from '../../saml/sessions/participants.js';
import { sessionById } from '../../saml/sessions/sessions.js';
import { Encryptor } from '../../security/encryption/encrypt.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import type { Content, XmlElement } from '../../xml/build.js';
import { deliverArtifact } from '../artifacts.js';
import { type AssertionOptions, attributeStatement, authnStatement, buildAssertion } from '../assertion.js';
import type { IdpEndpoint } from '../endpoint.js';
import { perSessionId, rememberNameId } from '../name-ids.js';
import { requireAcs } from './acs-selection.js';
import { destinationOf, type LoginRequest, type ReplyAddress } from './authn-request.js';
import type { Grant } from './authorize.js';
import type { LoginPlan } from './plan.js';

function responseElement(
  idp: IdpEndpoint,
  address: ReplyAddress,
  now: number,
  status: Status,
  assertion?: Content,
): XmlElement {
  const attributes = { Destination: destinationOf(address), InResponseTo: address.requestId };
  return protocolMessage('Response', idp, now, attributes, statusElement(status), assertion);
}

/** Builds the Response for a logged-in user, without the Response's own signature. It stores nothing. */
export async function buildLoginResponse(
  idp: IdpEndpoint,
  plan: LoginPlan,
  { session }: Login,
  { nameId, released }: Grant,
  now: number,
  advice?: XmlElement,
): Promise<XmlElement> {
  const { request, peer, template, encryption } = plan;
  const encryptor = encryption && new Encryptor(encryption);
  const contextClass = requireAuthnContextClass(
    effectiveRequestedContext(idp, plan.requirements, session.data),
    session.data,
  );
  const options: AssertionOptions = {
    peer,
    template,
    nameId,
    method: BEARER,
    confirmation: { Recipient: destinationOf(request), InResponseTo: request.requestId },
    proxyRestriction: session.data.upstream?.proxyRestriction,
    advice,
    statements: [
      authnStatement(session, peer.entityId, contextClass, template, now),
      attributeStatement(idp, peer, released, encryptor),
    ],
    encryptor: peer.settings.encryptAssertions ? encryptor : undefined,
  };
  return responseElement(idp, request, now, SUCCESS, await buildAssertion(idp, options, now));
}

/** Makes the SP a participant of the session, so that it is notified of the logout. */
export async function addSpToSession(
  idp: IdpEndpoint,
  plan: LoginPlan,
  { session }: Login,
  { nameId }: Grant,
  context: RequestContext,
): Promise<void> {
  const { store } = context;
  const {
    peer: { entityId, templates },
    request,
  } = plan;
  // A template can be granted to an ACS URL rather than to an SP, and any SP can list that URL in its metadata. A
  // LogoutRequest reveals the NameID, so `onlyAt` then limits it to the origin that received the assertion.
  const participant = {
    endpointId: idp.id,
    peer: entityId,
    nameId,
    sessionIndex: perSessionId('index', session, entityId),
    onlyAt: templateForAcsUrl(templates, request) && new URL(request.consumerUrl).origin,
  };
  if (await isParticipant(store, session.id, participant)) return;
  if (nameId) await rememberNameId(idp, plan, nameId, session, context);
  await addParticipant(store, session, participant);
  // A concurrent logout may have ended the session before the SP was added, and so without notifying this SP. The login
  // must then fail, or the user would stay logged in at the SP.
  if (!(await sessionById(store, session.id)))
    throw new SignetError('LOGIN_EXPIRED', 'The session ended during this login.');
}

function sendThroughBrowser(
  idp: IdpEndpoint,
  peer: Peer,
  address: ReplyAddress,
  message: XmlElement,
  context: RequestContext,
): Promise<BrowserMessage> {
  return address.binding === 'Artifact'
    ? deliverArtifact(message, idp, peer, address, context)
    : encodeForBrowser(message, 'POST', idp, peer, address.relayState);
}

export async function issueResponse(
  idp: IdpEndpoint,
  plan: LoginPlan,
  login: Login,
  grant: Grant,
  context: RequestContext,
): Promise<BrowserMessage> {
  const message = await buildLoginResponse(idp, plan, login, grant, context.now);
  const browserMessage = await sendThroughBrowser(idp, plan.peer, plan.request, message, context);
  await addSpToSession(idp, plan, login, grant, context);
  recordLogin(idp, login, plan.peer.entityId, context);
  return browserMessage;
}

/**
 * Builds the Response that reports an error to the SP, or rethrows the error so that it is shown as a page. The error
 * is always rethrown if the store or the HSM is down, or if there is no AuthnRequest to answer.
 */
export function buildErrorResponse(
  idp: IdpEndpoint,
  request: LoginRequest | undefined,
  thrown: unknown,
  context: RequestContext,
): { peer: Peer; address: ReplyAddress; message: XmlElement } {
  const error = signetErrorOrRethrow(thrown);
  if (!request?.requestId || isOutage(error)) throw error;
  const mustSendStatus = request.binding === 'PAOS' || idp.peers.get(request.sp)?.settings.sendAllRefusals;
  // A user who is denied access is better served by a clear page here than by the SP's rendering of a status.
  const prefersPage = !hasSpecificStatus(error) || (error.code === 'ACCESS_DENIED' && !request.isPassive);
  if (prefersPage && !mustSendStatus) throw error;
  const peer = idp.peers.require(request.sp, context.now);
  requireAcs(idp, peer, request);
  context.audit.refusal = error;
  return {
    peer,
    address: request,
    message: responseElement(idp, request, context.now, statusFor(error, context.reference)),
  };
}

export function issueErrorResponse(
  idp: IdpEndpoint,
  request: LoginRequest | undefined,
  thrown: unknown,
  context: RequestContext,
): Promise<BrowserMessage> {
  const { peer, address, message } = buildErrorResponse(idp, request, thrown, context);
  return sendThroughBrowser(idp, peer, address, message, context);
}
