import { randomBytes } from 'node:crypto';
import { decodeBase64 } from '../base/base64.js';
import type { IdpEndpoint } from '../config/model.js';
import type { ErrorCode } from '../error-codes.js';
import { clip, refusal, SignetError } from '../errors.js';
import { grantLogin } from '../idp/grant.js';
import { examineAuthnRequest, type LoginPlan } from '../idp/plan.js';
import { destinationOf, type LoginRequest, type ReplyAddress } from '../idp/request.js';
import { addParticipant, loginResponse, refusalResponse } from '../idp/respond.js';
import { type Login, recordLogin } from '../idp/session.js';
import type { Peer } from '../peers/peer.js';
import { recordRequirement } from '../saml/audit.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import { envelope, forClient } from '../saml/bindings/soap.js';
import type { Browser, Exchange } from '../saml/exchange.js';
import type { Message } from '../saml/inbound/message.js';
import { finish } from '../saml/outbound/messages.js';
import type { SoapReply } from '../saml/inbound/soap-service.js';
import { type Content, element, unlessEmpty, type XmlElement } from '../xml/build.js';
import { attribute, type Element, elementsAt, isNamed, textOf } from '../xml/dom.js';
import type { QName } from '../xml/namespaces.js';
import { wouldReach } from './goal.js';
import { type PasswordQueues, provePassword, type TypedPassword } from './password/method.js';
import { owesFactor } from './policy.js';
import { openSession } from './progress.js';

/** A client should have removed all but the first. Those that forget say nothing that matters here. */
export const ECP_HEADERS: readonly QName[] = ['cb:ChannelBindings', 'ecp:Request', 'ecp:RelayState', 'paos:Request'];

/** These are answered in HTTP’s terms, so that the client asks its user again. */
const ABOUT_PASSWORD: readonly ErrorCode[] = [
  'CREDENTIALS_INVALID',
  'LOGIN_THROTTLED',
  'USER_SOURCE_UNAVAILABLE',
  'SERVER_BUSY',
];

/** ECP 2.0, 2.3.6.2: the SP’s and the client’s views of their TLS connection must agree. Returns their type. */
function verifiedChannel({ root, signed }: Message, { headers = [] }: Inbound): string | undefined {
  const own = elementsAt(root, 'samlp:Extensions', 'cb:ChannelBindings');
  const clients = headers.filter((node) => isNamed(node, 'cb:ChannelBindings'));
  if (own.length + clients.length === 0) return undefined;
  const viewOf = (node: Element): string[] => {
    const [type, data] = [attribute(node, 'Type'), decodeBase64(textOf(node))];
    return type && data?.length ? [`${data.toString('hex')} ${type}`] : [];
  };
  const seen = new Set(clients.flatMap(viewOf));
  const shared = signed && own.find((node) => viewOf(node).some((view) => seen.has(view)));
  if (shared) return attribute(shared, 'Type');
  throw new SignetError(
    'CHANNEL_BINDINGS_MISMATCH',
    signed ? undefined : 'There are channel bindings, but the AuthnRequest is not signed.',
  );
}

/** An ECP login neither uses a browser’s session nor leaves one in it, so no page can log a visitor in this way. */
function withoutSession(exchange: Exchange): Exchange {
  const { now, clock, checks, audit, budget, host, store, endpoints, reference, browser } = exchange;
  const cookieless: Browser = {
    address: browser.address,
    description: 'ECP',
    isNavigating: false,
    languages: [],
    cookie: (owner, name) => (name === 'device' ? browser.cookie(owner, name) : undefined),
    setCookie: (owner, name, ...rest) => (name === 'device' ? browser.setCookie(owner, name, ...rest) : undefined),
    proof: (purpose) => browser.proof(purpose),
    holds: () => false,
  };
  return { now, clock, checks, audit, budget, host, store, endpoints, reference, browser: cookieless };
}

async function logIn(
  idp: IdpEndpoint,
  plan: LoginPlan,
  typed: TypedPassword | undefined,
  queues: PasswordQueues,
  exchange: Exchange,
): Promise<Login> {
  const { checks, audit } = exchange;
  const fallsShort = (detail: string): SignetError =>
    checks.fail(
      'Second factor',
      new SignetError('AUTHN_CONTEXT_UNAVAILABLE', `${detail}, and ECP takes only a password.`, {
        fix: 'Log in with a browser.',
      }),
    );
  if (!wouldReach(idp, { plan }, { instant: 0, contextClass: idp.passwordContext }))
    throw fallsShort('The SP wants more');
  if (!typed && plan.request.isPassive) throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  if (!typed) throw new SignetError('CREDENTIALS_INVALID', 'The request has no HTTP Basic credentials.');
  audit.user = clip(typed.username.trim(), 100);
  const proof = await provePassword(idp, typed, queues, exchange).catch((thrown: unknown) => {
    throw checks.fail('Password', refusal(thrown));
  });
  checks.pass('Password');
  if (!(await owesFactor(idp, proof, exchange))) return openSession(idp, proof, exchange);
  recordRequirement(exchange, 'second factor');
  throw fallsShort('This user needs a second factor');
}

/** The IdP’s part of the Enhanced Client or Proxy profile. */
export async function answerEcp(
  idp: IdpEndpoint,
  inbound: Inbound,
  typed: TypedPassword | undefined,
  queues: PasswordQueues,
  given: Exchange,
): Promise<SoapReply> {
  const exchange = withoutSession(given);
  const reply = async (peer: Peer, address: ReplyAddress, response: XmlElement, more?: Content): Promise<SoapReply> => {
    const target = forClient(element('ecp:Response', { AssertionConsumerServiceURL: destinationOf(address) }));
    return { kind: 'soap', xml: envelope(await finish(response, idp, peer.settings), [target, more]) };
  };
  let [request, channelType]: [LoginRequest?, string?] = [];
  try {
    const plan = await examineAuthnRequest(idp, inbound, exchange, (address, message) => {
      request = address;
      channelType = exchange.checks.run(
        'Channel bindings',
        () => verifiedChannel(message, inbound),
        (type) => type ?? 'none',
      );
    });
    const login = await logIn(idp, plan, typed, queues, exchange);
    const grant = await grantLogin(idp, plan, login, exchange);
    if ('mark' in grant) {
      recordRequirement(exchange, 'consent');
      throw exchange.checks.fail('Consent', new SignetError('CONSENT_NEEDED'));
    }
    const channel = channelType === undefined ? undefined : element('cb:ChannelBindings', { Type: channelType });
    // SAML Enhanced Client SASL, 5.3.1: a key that the client and the SP share, so only in an encrypted assertion.
    const key = plan.peer.settings.encryptAssertions
      ? element('samlec:GeneratedKey', {}, randomBytes(32).toString('base64'))
      : undefined;
    const response = await loginResponse(
      idp,
      plan,
      login,
      grant,
      exchange.now,
      unlessEmpty('saml:Advice', channel, key),
    );
    await addParticipant(idp, plan, login, grant, exchange);
    const answer = await reply(plan.peer, plan.request, response, [
      exchange.audit.isSigned && forClient(element('ecp:RequestAuthenticated'), false),
      channel && forClient(channel),
      key && forClient(key, false),
    ]);
    recordLogin(idp, login, plan.peer.entityId, exchange);
    return answer;
  } catch (thrown) {
    if (ABOUT_PASSWORD.includes(refusal(thrown).publicCode)) throw thrown;
    const { peer, address, message } = refusalResponse(idp, request, thrown, exchange);
    return reply(peer, address, message);
  }
}
