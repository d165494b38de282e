import type { Checks } from '../base/checks.js';
import type { IdpEndpoint } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import { requireAccess } from '../peers/access.js';
import type { Peer } from '../peers/peer.js';
import { templateOnlyAt } from '../peers/templates.js';
import { isMultiFactor, MULTI_FACTOR, requireContext } from '../saml/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import type { NameId } from '../saml/name-id.js';
import { deliver, type Delivery, protocolMessage } from '../saml/outbound.js';
import { noListedIdp, passesThroughListed } from '../saml/scoping.js';
import { hasStatus, type Status, statusElement, statusFor, SUCCESS } from '../saml/status.js';
import { join, takesPart } from '../sessions/participants.js';
import { sessionById } from '../sessions/sessions.js';
import type { Content } from '../xml/build.js';
import { Encryptor } from '../xmlsec/encrypt.js';
import { isAskedFor } from './asked-subject.js';
import { attributeStatement, authnStatement, makeAssertion } from './assertion.js';
import { nameIdFor, perSession, rememberNameId } from './name-ids.js';
import type { LoginPlan } from './plan.js';
import { factsOf, release } from './release.js';
import { consumerUrlOf, destinationOf, type LoginRequest, type ReplyAddress } from './request.js';
import { authoritiesOf, type IdpSession, type Login } from './session.js';

function respond(
  idp: IdpEndpoint,
  peer: Peer,
  address: ReplyAddress,
  now: number,
  status: Status,
  assertion?: Content,
): Promise<Delivery> {
  const attributes = { Destination: destinationOf(address), InResponseTo: address.requestId };
  return deliver(
    protocolMessage('Response', idp, now, attributes, statusElement(status), assertion),
    'POST',
    idp,
    peer,
    address.relayState,
  );
}

/** The Response for a user who is logged in. It keeps no state. */
export async function loginResponse(
  idp: IdpEndpoint,
  plan: LoginPlan,
  { session, user }: Login,
  nameId: NameId,
  now: number,
): Promise<Delivery> {
  const { request, peer, template, encryption } = plan;
  const encryptor = encryption && new Encryptor(encryption);
  const contextClass = requireContext(request.context, session.data);
  const order = {
    peer,
    template,
    nameId,
    method: 'bearer' as const,
    confirmation: { Recipient: destinationOf(request), InResponseTo: request.requestId },
    proxyRestriction: session.data.upstream?.proxyRestriction,
    statements: [
      authnStatement(session, peer.entityId, contextClass),
      attributeStatement(release(template, factsOf(user, peer)), encryptor),
    ],
    encryptor: peer.settings.encryptAssertions ? encryptor : undefined,
  };
  return respond(idp, peer, request, now, SUCCESS, await makeAssertion(idp, order, now));
}

async function enrol(
  idp: IdpEndpoint,
  { peer: { entityId, templates }, request: { consumerUrl } }: LoginPlan,
  session: IdpSession,
  nameId: NameId,
  exchange: Exchange,
): Promise<void> {
  const { store } = exchange;
  const participant = {
    endpointId: idp.id,
    peer: entityId,
    nameId,
    sessionIndex: perSession('index', session, entityId),
    onlyAt: templateOnlyAt(templates, consumerUrl) && new URL(consumerUrl).origin,
  };
  if (await takesPart(store, session.id, participant)) return;
  await rememberNameId(idp, entityId, nameId, session, exchange);
  await join(store, session, participant);
  // A logout that ran meanwhile did not tell this SP.
  if (!(await sessionById(store, session.id)))
    throw new SignetError('LOGIN_EXPIRED', 'The session ended during this login.');
}

/** Whether this user may log in to the peer, and under which NameID. It keeps no state. */
export function admitUser(idp: IdpEndpoint, plan: LoginPlan, login: Login, checks: Checks): NameId {
  checks.run('Access', () => requireAccess(plan.peer, login.user.id, login.user.attributes));
  return checks.run(
    'NameID',
    () => nameIdFor(idp, plan, login),
    ({ format }) => format,
  );
}

export async function issueLogin(
  idp: IdpEndpoint,
  plan: LoginPlan,
  login: Login,
  exchange: Exchange,
): Promise<Delivery> {
  const { checks, audit, now } = exchange;
  const { request } = plan;
  audit.event = 'login';
  audit.user = login.user.id;
  const authorities = authoritiesOf(login.session.data);
  if (!passesThroughListed(request, [idp.entityId, ...authorities]))
    throw checks.fail('IDPList', noListedIdp(request, authorities.join(', ')));
  if (plan.peer.rules.requireSecondFactor && !isMultiFactor(login.session.data)) {
    const particulars = { expected: MULTI_FACTOR.join(' or '), received: login.session.data.contextClass };
    throw checks.fail(
      'Second factor',
      new SignetError(
        'AUTHN_CONTEXT_UNAVAILABLE',
        'The SP has requireSecondFactor, and the login shows none.',
        particulars,
      ),
    );
  }
  const nameId = admitUser(idp, plan, login, checks);
  if (!isAskedFor(request, nameId, login.user, () => release(plan.template, factsOf(login.user, plan.peer))))
    throw checks.fail('Subject', new SignetError('SUBJECT_MISMATCH'));
  const delivery = await loginResponse(idp, plan, login, nameId, now);
  await enrol(idp, plan, login.session, nameId, exchange);
  return delivery;
}

/** Tells the SP, where SAML has a status for the refusal. Any other is thrown on, and becomes a page. */
export function refuseLogin(
  idp: IdpEndpoint,
  request: LoginRequest | undefined,
  thrown: unknown,
  exchange: Exchange,
): Promise<Delivery> {
  const error = refusal(thrown);
  // Someone who may not log in is better served by a clear page here than by the SP's rendering of a status.
  const explainHere = error.code === 'ACCESS_DENIED' && !request?.isPassive;
  if (!request?.requestId || !hasStatus(error) || explainHere) throw error;
  const peer = idp.peers.require(request.sp, exchange.now);
  consumerUrlOf(peer, request.consumerUrl);
  exchange.audit.refusal = error;
  return respond(idp, peer, request, exchange.now, statusFor(error, exchange.reference));
}
