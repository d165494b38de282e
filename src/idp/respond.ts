import type { IdpEndpoint } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import type { Peer } from '../peers/peer.js';
import { templateOnlyAt } from '../peers/templates.js';
import { requireContext } from '../saml/parts/authn-context.js';
import { BEARER } from '../saml/parts/confirmation.js';
import type { Exchange } from '../saml/exchange.js';
import { deliver, type Delivery, protocolMessage } from '../saml/outbound/messages.js';
import { hasStatus, isOutage, type Status, statusElement, statusFor, SUCCESS } from '../saml/parts/status.js';
import { join, takesPart } from '../sessions/participants.js';
import { sessionById } from '../sessions/sessions.js';
import type { Content, XmlElement } from '../xml/build.js';
import { Encryptor } from '../xmlsec/encrypt.js';
import { deliverArtifact } from './artifacts.js';
import { type AssertionOrder, attributeStatement, authnStatement, makeAssertion } from './assertion.js';
import { requireConsumer } from './consumers.js';
import type { Grant } from './grant.js';
import { perSession, rememberNameId } from './name-ids.js';
import type { LoginPlan } from './plan.js';
import { destinationOf, type LoginRequest, type ReplyAddress } from './request.js';
import { bindingContext, type Login, recordLogin } from './session.js';

function response(
  idp: IdpEndpoint,
  address: ReplyAddress,
  now: number,
  status: Status,
  assertion?: Content,
): XmlElement {
  const attributes = { Destination: destinationOf(address), InResponseTo: address.requestId };
  return protocolMessage('Response', idp, now, attributes, statusElement(status), assertion);
}

/** The Response for a user who is logged in, before its own signature. It keeps no state. */
export async function loginResponse(
  idp: IdpEndpoint,
  plan: LoginPlan,
  { session }: Login,
  { nameId, released }: Grant,
  now: number,
  advice?: XmlElement,
): Promise<XmlElement> {
  const { request, peer, template, encryption } = plan;
  const encryptor = encryption && new Encryptor(encryption);
  const contextClass = requireContext(bindingContext(idp, peer, request.context, session.data), session.data);
  const order: AssertionOrder = {
    peer,
    template,
    nameId,
    method: BEARER,
    confirmation: { Recipient: destinationOf(request), InResponseTo: request.requestId },
    proxyRestriction: session.data.upstream?.proxyRestriction,
    advice,
    statements: [
      authnStatement(session, peer.entityId, contextClass),
      attributeStatement(idp, peer, released, encryptor),
    ],
    encryptor: peer.settings.encryptAssertions ? encryptor : undefined,
  };
  return response(idp, request, now, SUCCESS, await makeAssertion(idp, order, now));
}

/** Makes the SP a participant of the session, so that it hears of the logout. */
export async function addParticipant(
  idp: IdpEndpoint,
  { peer: { entityId, templates }, request }: LoginPlan,
  { session }: Login,
  { nameId }: Grant,
  exchange: Exchange,
): Promise<void> {
  const { store } = exchange;
  const participant = {
    endpointId: idp.id,
    peer: entityId,
    nameId,
    sessionIndex: perSession('index', session, entityId),
    onlyAt: templateOnlyAt(templates, request) && new URL(request.consumerUrl).origin,
  };
  if (await takesPart(store, session.id, participant)) return;
  if (nameId) await rememberNameId(idp, entityId, nameId, session, exchange);
  await join(store, session, participant);
  // A logout that ran meanwhile did not tell this SP.
  if (!(await sessionById(store, session.id)))
    throw new SignetError('LOGIN_EXPIRED', 'The session ended during this login.');
}

async function throughBrowser(
  idp: IdpEndpoint,
  peer: Peer,
  address: ReplyAddress,
  message: XmlElement,
  exchange: Exchange,
): Promise<Delivery> {
  const delivery = await (address.binding === 'Artifact'
    ? deliverArtifact(message, idp, peer, address, exchange)
    : deliver(message, 'POST', idp, peer, address.relayState));
  return { ...delivery, isAnswer: true };
}

export async function issueLogin(
  idp: IdpEndpoint,
  plan: LoginPlan,
  login: Login,
  grant: Grant,
  exchange: Exchange,
): Promise<Delivery> {
  const message = await loginResponse(idp, plan, login, grant, exchange.now);
  const delivery = await throughBrowser(idp, plan.peer, plan.request, message, exchange);
  await addParticipant(idp, plan, login, grant, exchange);
  recordLogin(idp, login, plan.peer.entityId, exchange);
  return delivery;
}

/** The Response that tells the SP, where SAML has a status for the refusal. Any other is thrown on, and becomes a page. */
export function refusalResponse(
  idp: IdpEndpoint,
  request: LoginRequest | undefined,
  thrown: unknown,
  exchange: Exchange,
): { peer: Peer; address: ReplyAddress; message: XmlElement } {
  const error = refusal(thrown);
  if (!request?.requestId || isOutage(error)) throw error;
  const hasNoPage = request.binding === 'PAOS' || idp.peers.get(request.sp)?.settings.sendAllRefusals;
  // Someone who may not log in is better served by a clear page here than by the SP's rendering of a status.
  const explainHere = !hasStatus(error) || (error.code === 'ACCESS_DENIED' && !request.isPassive);
  if (explainHere && !hasNoPage) throw error;
  const peer = idp.peers.require(request.sp, exchange.now);
  requireConsumer(idp, peer, request);
  exchange.audit.refusal = error;
  return {
    peer,
    address: request,
    message: response(idp, request, exchange.now, statusFor(error, exchange.reference)),
  };
}

export function refuseLogin(
  idp: IdpEndpoint,
  request: LoginRequest | undefined,
  thrown: unknown,
  exchange: Exchange,
): Promise<Delivery> {
  const { peer, address, message } = refusalResponse(idp, request, thrown, exchange);
  return throughBrowser(idp, peer, address, message, exchange);
}
