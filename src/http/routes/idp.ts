import { isUtf8 } from 'node:buffer';
import { type LoginFormFields, requireCsrfToken } from '../../authn/forms.js';
import { cancelPendingLogin, submitPasskey, submitPassword } from '../../authn/input.js';
import type { UserChoice } from '../../authn/login-method.js';
import type { FactorSubmission } from '../../authn/mfa/changes.js';
import type { PasswordCredentials } from '../../authn/password/method.js';
import { displayedUserName } from '../../authn/session.js';
import { handleOidcCallback } from '../../authn/sources/oidc/method.js';
import { resumeUrlOf } from '../../authn/transaction.js';
import { accountUserOf, openInvitation, showAccount } from '../../idp/account/account.js';
import { type AccountRequest, submitAccountForm, showTotpForm } from '../../idp/account/actions.js';
import { applicationsOf } from '../../idp/applications.js';
import { answerArtifactResolve } from '../../idp/artifacts.js';
import { answerQuery } from '../../idp/attribute-service/queries.js';
import { continueLogin, finishedPageFor } from '../../idp/continue-login.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import { answerEcp, ECP_HEADERS } from '../../idp/sso/ecp.js';
import { singleSignOn, type SsoStep } from '../../idp/sso/single-sign-on.js';
import { loginHintOf, relayStateOf } from '../../saml/bindings/decode.js';
import type { QueryKind } from '../../saml/inbound/signature-policy.js';
import { decodeBase64 } from '../../util/base64.js';
import { redirectToOwnHost } from '../host.js';
import type { Handler, HttpContext, Methods, Routes } from '../http-context.js';
import { notLoggedInPage } from '../pages/common.js';
import { applicationsPage } from '../pages/idp.js';
import { pageReply, type Reply } from '../reply.js';
import { firstStepReply, stepReply, upstreamCallbackReply } from './login-replies.js';
import { SHARED_ROUTES, soapReply } from './shared.js';

/**
 * Reads from the query how the user wants to log in. `source` names a configured user source, and `idp` an upstream
 * IdP. `asked=true` marks a return from the discovery service, which must then not be asked again.
 */
const choiceIn = ({ query }: HttpContext): UserChoice => ({
  source: query.get('source'),
  idp: query.get('idp'),
  hint: loginHintOf(query),
  search: query.get('q'),
  skipDiscoveryService: query.get('asked') === 'true',
});

async function receiveAuthnRequest(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const message = await context.browserMessage();
  // An input of kind 'visit' means that the user submitted no credentials in this request.
  const input = { kind: 'visit', choice: { hint: loginHintOf(context.query) } } as const;
  return firstStepReply(idp, await singleSignOn(idp, { kind: 'message', message }, input, context), context);
}

/**
 * Starts an IdP-initiated login if the URL names an SP. Otherwise it continues the login whose handle, the random ID of
 * a stored AuthnRequest, is in the `request` parameter.
 */
async function showLogin(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const { query, browser } = context;
  const redirect = browser.isNavigating && !query.has('request') && redirectToOwnHost(idp, idp.urls.login, context);
  if (redirect) return redirect;
  const sp = query.get('sp');
  const input = { kind: 'visit', choice: choiceIn(context) } as const;
  if (sp) {
    const request = { kind: 'unsolicited', sp, relayState: relayStateOf(query, idp.limits) } as const;
    return firstStepReply(idp, await singleSignOn(idp, request, input, context), context);
  }
  const handle = query.get('request') || undefined;
  // A user who returns to a request that was already answered, or has expired, gets a page that says so.
  const step = (await finishedPageFor(idp, handle, context)) ?? (await continueLogin(idp, handle, input, context));
  return stepReply(idp, step, context);
}

/** The fields of all the IdP's forms. Each handler uses those that its form has. */
type SubmittedForm = LoginFormFields &
  FactorSubmission &
  PasswordCredentials &
  AccountRequest & { readonly consentDigest: string; readonly isCancelled: boolean };

async function readForm(context: HttpContext): Promise<SubmittedForm> {
  const form = await context.form();
  const text = (name: string): string => form.get(name) ?? '';
  return {
    csrf: text('csrf'),
    username: text('username'),
    password: text('password'),
    code: text('code'),
    action: text('action'),
    id: text('id'),
    // The field 'mark' holds a digest of the data that the consent page showed, and 'request' holds the login's handle.
    consentDigest: text('mark'),
    handle: text('request') || undefined,
    passkey: text('passkey') || undefined,
    isCancelled: form.get('cancel') !== undefined,
  };
}

/**
 * Builds the POST handler for one of the login forms. After the POST, the browser's Back and Reload buttons resume the
 * login instead of submitting the form again.
 */
const formHandler =
  (submit: (idp: IdpEndpoint, form: SubmittedForm, context: HttpContext) => Promise<SsoStep>): Handler<IdpEndpoint> =>
  async (idp, context) => {
    const form = await readForm(context);
    return stepReply(idp, await submit(idp, form, context), context, resumeUrlOf(idp, form));
  };

const postPassword = formHandler(async (idp, form, context) =>
  continueLogin(idp, form.handle, await submitPassword(idp, form, context.resources.queues, context), context),
);

const postPasskey = formHandler(async (idp, form, context) =>
  continueLogin(idp, form.handle, await submitPasskey(idp, form, context), context),
);

const postSecondFactor = formHandler((idp, form, context) =>
  form.isCancelled
    ? cancelPendingLogin(idp, form, context)
    : continueLogin(idp, form.handle, { kind: 'second-factor', form }, context),
);

const postEnrolment = formHandler((idp, form, context) =>
  continueLogin(idp, form.handle, { kind: 'enrolment', form }, context),
);

const postConsent = formHandler((idp, form, context) => {
  requireCsrfToken(idp, form, context);
  const answer = { digest: form.consentDigest, isDeclined: form.isCancelled };
  return continueLogin(idp, form.handle, { kind: 'visit', choice: {} }, context, answer);
});

async function oidcCallback(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const { query, queryText, request } = context;
  const callback = await handleOidcCallback(idp, query.get('state') ?? '', request.path, queryText, context);
  return upstreamCallbackReply(idp, callback, context);
}

async function home(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const login = await accountUserOf(idp, context);
  if (!login) return pageReply(notLoggedInPage(context.texts, idp));
  return pageReply(
    applicationsPage(context.texts, idp, displayedUserName(login), applicationsOf(idp, login.user, context)),
  );
}

/** Reads HTTP Basic credentials (RFC 7617). The name cannot contain a colon, but the password can. */
function basicCredentials({ request }: HttpContext): PasswordCredentials | undefined {
  const encoded = /^Basic +(\S+) *$/i.exec(request.headers.authorization ?? '')?.[1];
  const bytes = encoded ? decodeBase64(encoded) : undefined;
  // Many clients send Latin-1, although the challenge asks for UTF-8.
  const [, username, password] =
    /^([^:]*):([^]*)$/.exec(bytes?.toString(isUtf8(bytes) ? 'utf8' : 'latin1') ?? '') ?? [];
  return username === undefined || password === undefined ? undefined : { username, password };
}

async function ecp(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const inbound = await context.soapMessage(ECP_HEADERS);
  return soapReply(await answerEcp(idp, inbound, basicCredentials(context), context.resources.queues, context));
}

const queryService = (kind: QueryKind): Methods<IdpEndpoint> => ({
  POST: async (idp, context) => soapReply(await answerQuery(idp, kind, await context.soapMessage(), context)),
});

export const IDP_ROUTES: Routes<IdpEndpoint> = {
  ...SHARED_ROUTES,
  singleSignOn: { GET: receiveAuthnRequest, POST: receiveAuthnRequest },
  login: { GET: showLogin, POST: postPassword },
  passkey: { POST: postPasskey },
  factor: { POST: postSecondFactor },
  enrol: { POST: postEnrolment },
  consent: { POST: postConsent },
  ecp: { POST: ecp },
  artifactResolution: {
    POST: async (idp, context) => soapReply(await answerArtifactResolve(idp, await context.soapMessage(), context)),
  },
  oidc: { GET: oidcCallback },
  home: { GET: home },
  account: {
    GET: async (idp, context) => stepReply(idp, await showAccount(idp, context), context),
    POST: async (idp, context) =>
      stepReply(idp, await submitAccountForm(idp, await readForm(context), context), context, idp.urls.account),
  },
  // This page sets up an authenticator app (TOTP).
  addApp: { GET: async (idp, context) => stepReply(idp, await showTotpForm(idp, context), context) },
  invitation: {
    GET: (idp, context) => stepReply(idp, openInvitation(idp, context.query.get('token') ?? '', context), context),
  },
  attributeQuery: queryService('AttributeQuery'),
  authnQuery: queryService('AuthnQuery'),
  authzQuery: queryService('AuthzDecisionQuery'),
};
