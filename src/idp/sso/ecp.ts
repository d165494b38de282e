import { randomBytes } from 'node:crypto';
import { openSession } from '../../authn/login-state.js';
import { type PasswordCredentials, verifyPasswordLogin } from '../../authn/password/method.js';
import type { PasswordQueues } from '../../authn/password/queues.js';
import { meetsRequirements } from '../../authn/requirements.js';
import { type Login, recordLogin } from '../../authn/session.js';
import { requiresSecondFactor } from '../../authn/step-up.js';
import type { Peer } from '../../federation/peers/peer.js';
import { recordRemainingStep } from '../../saml/audit.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import { asEcpHeader, envelope } from '../../saml/bindings/soap.js';
import type { Browser, RequestContext } from '../../saml/context.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import type { SoapReply } from '../../saml/inbound/soap-service.js';
import { signIfRequired } from '../../saml/outbound/messages.js';
import { decodeBase64 } from '../../util/base64.js';
import type { ErrorCode } from '../../util/error-codes.js';
import { SignetError, signetErrorOrRethrow, truncate } from '../../util/errors.js';
import { type Content, element, unlessEmpty, type XmlElement } from '../../xml/build.js';
import { attribute, type Element, elementsAt, isNamed, textOf } from '../../xml/dom.js';
import type { QName } from '../../xml/namespaces.js';
import type { IdpEndpoint } from '../endpoint.js';
import { destinationOf, type LoginRequest, type ReplyAddress } from './authn-request.js';
import { authorize, requireRequestedSubject } from './authorize.js';
import { checkAndSaveConsent } from './consent-step.js';
import { type LoginPlan, validateAuthnRequest } from './plan.js';
import { addSpToSession, buildErrorResponse, buildLoginResponse } from './response.js';

/**
 * The SOAP header blocks that a request may mark as mustUnderstand. Only cb:ChannelBindings is read. The others come
 * from the SP and are meant for the client, so they are ignored if the client fails to remove them.
 */
export const ECP_HEADERS: readonly QName[] = ['cb:ChannelBindings', 'ecp:Request', 'ecp:RelayState', 'paos:Request'];

/**
 * These errors are answered with an HTTP error status instead of a SAML Response, so that the client can try the
 * password step again.
 */
const PASSWORD_ERRORS: readonly ErrorCode[] = [
  'CREDENTIALS_INVALID',
  'LOGIN_THROTTLED',
  'USER_SOURCE_UNAVAILABLE',
  'SERVER_BUSY',
];

/**
 * Throws unless the SP and the client report a matching channel binding for the TLS connection between them (ECP 2.0,
 * 2.3.6.2). Returns that channel binding's type, or undefined if neither of them sent one.
 */
function verifyChannelBindings(
  { root, signed: signature }: ValidatedMessage,
  { headers = [] }: InboundMessage,
): string | undefined {
  const fromSp = elementsAt(root, 'samlp:Extensions', 'cb:ChannelBindings');
  const fromClient = headers.filter((node) => isNamed(node, 'cb:ChannelBindings'));
  if (fromSp.length + fromClient.length === 0) return undefined;
  const comparableFormOf = (node: Element): string[] => {
    const type = attribute(node, 'Type');
    const data = decodeBase64(textOf(node));
    return type && data?.length ? [`${data.toString('hex')} ${type}`] : [];
  };
  const clientBindings = new Set(fromClient.flatMap(comparableFormOf));
  const shared = signature && fromSp.find((node) => comparableFormOf(node).some((form) => clientBindings.has(form)));
  if (shared) return attribute(shared, 'Type');
  throw new SignetError(
    'CHANNEL_BINDINGS_MISMATCH',
    signature ? undefined : 'There are channel bindings, but the AuthnRequest is not signed.',
  );
}

/**
 * Returns a context that neither reads nor sets the session cookie, so that no web page can log a visitor in through
 * ECP. The `device` cookie, which login throttling uses, still works.
 */
function withoutSession(context: RequestContext): RequestContext {
  const { now, clock, checks, audit, budget, app, store, endpoints, reference, browser } = context;
  const sessionlessBrowser: Browser = {
    address: browser.address,
    description: 'ECP',
    isNavigating: false,
    languages: [],
    cookie: (endpoint, name) => (name === 'device' ? browser.cookie(endpoint, name) : undefined),
    setCookie: (endpoint, name, ...rest) =>
      name === 'device' ? browser.setCookie(endpoint, name, ...rest) : undefined,
    // These two methods make and check CSRF tokens.
    browserToken: (purpose) => browser.browserToken(purpose),
    isTokenOfThisBrowser: () => false,
  };
  return { now, clock, checks, audit, budget, app, store, endpoints, reference, browser: sessionlessBrowser };
}

async function logIn(
  idp: IdpEndpoint,
  plan: LoginPlan,
  credentials: PasswordCredentials | undefined,
  queues: PasswordQueues,
  context: RequestContext,
): Promise<Login> {
  const { checks, audit } = context;
  const insufficientContext = (detail: string): SignetError =>
    checks.fail(
      'Second factor',
      new SignetError('AUTHN_CONTEXT_UNAVAILABLE', `${detail}, and ECP takes only a password.`, {
        fix: 'Log in with a browser.',
      }),
    );
  // This tests whether any password login could satisfy the SP, before the password is checked. The instant is a
  // placeholder.
  if (!meetsRequirements(idp, plan.requirements, { instant: 0, contextClass: idp.passwordContext }))
    throw insufficientContext('The SP requires a stronger login');
  if (!credentials && plan.request.isPassive) throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  if (!credentials) throw new SignetError('CREDENTIALS_INVALID', 'The request has no HTTP Basic credentials.');
  audit.user = truncate(credentials.username.trim(), 100);
  const result = await verifyPasswordLogin(idp, credentials, queues, context).catch((thrown: unknown) => {
    throw checks.fail('Password', signetErrorOrRethrow(thrown));
  });
  checks.pass('Password');
  if (!(await requiresSecondFactor(idp, result, context))) return openSession(idp, result, context);
  recordRemainingStep(context, 'second factor');
  throw insufficientContext('This user needs a second factor');
}

/** Implements the IdP's part of the Enhanced Client or Proxy profile. */
export async function answerEcp(
  idp: IdpEndpoint,
  inbound: InboundMessage,
  credentials: PasswordCredentials | undefined,
  queues: PasswordQueues,
  httpContext: RequestContext,
): Promise<SoapReply> {
  const context = withoutSession(httpContext);
  const reply = async (
    peer: Peer,
    address: ReplyAddress,
    response: XmlElement,
    extraHeaders?: Content,
  ): Promise<SoapReply> => {
    const responseHeader = asEcpHeader(
      element('ecp:Response', { AssertionConsumerServiceURL: destinationOf(address) }),
    );
    return {
      kind: 'soap',
      xml: envelope(await signIfRequired(response, idp, peer.settings), [responseHeader, extraHeaders]),
    };
  };
  // `request` is set as soon as it is known where an error Response may be sent.
  let request: LoginRequest | undefined;
  let channelType: string | undefined;
  try {
    const plan = await validateAuthnRequest(idp, inbound, context, (address, message) => {
      request = address;
      channelType = context.checks.run(
        'Channel bindings',
        () => verifyChannelBindings(message, inbound),
        (type) => type ?? 'none',
      );
    });
    const login = await logIn(idp, plan, credentials, queues, context);
    const grant = authorize(idp, plan, login, context);
    // `checkAndSaveConsent` returns a question if the user has yet to agree. An ECP client cannot show that question.
    if (await checkAndSaveConsent(idp, plan, login, grant, context))
      throw context.checks.fail('Consent', new SignetError('CONSENT_NEEDED'));
    requireRequestedSubject(plan, login, grant, context);
    const channelBindings =
      channelType === undefined ? undefined : element('cb:ChannelBindings', { Type: channelType });
    // The generated key is a secret of the client and the SP, so it is sent only in an encrypted assertion (SAML
    // Enhanced Client SASL, 5.3.1).
    const generatedKey = plan.peer.settings.encryptAssertions
      ? element('samlec:GeneratedKey', {}, randomBytes(32).toString('base64'))
      : undefined;
    const response = await buildLoginResponse(
      idp,
      plan,
      login,
      grant,
      context.now,
      unlessEmpty('saml:Advice', channelBindings, generatedKey),
    );
    await addSpToSession(idp, plan, login, grant, context);
    const answer = await reply(plan.peer, plan.request, response, [
      context.audit.isSigned && asEcpHeader(element('ecp:RequestAuthenticated'), false),
      channelBindings && asEcpHeader(channelBindings),
      generatedKey && asEcpHeader(generatedKey, false),
    ]);
    recordLogin(idp, login, plan.peer.entityId, context);
    return answer;
  } catch (thrown) {
    if (PASSWORD_ERRORS.includes(signetErrorOrRethrow(thrown).publicCode)) throw thrown;
    const { peer, address, message } = buildErrorResponse(idp, request, thrown, context);
    return reply(peer, address, message);
  }
}
