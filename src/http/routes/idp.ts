import { isUtf8 } from 'node:buffer';
import { type LoginStep, nextStep, resumeLogin } from '../../authn/authenticate.js';
import type { UserChoice } from '../../authn/login-method.js';
import type { FactorSubmission } from '../../authn/mfa/changes.js';
import type { PasswordCredentials } from '../../authn/password/method.js';
import { displayedUserName } from '../../authn/session.js';
import { handleOidcCallback } from '../../authn/sources/oidc/method.js';
import {
  cancelHalfLogin,
  type ConsentAnswer,
  type RecoveryCodes,
  submitConsent,
  submitEnrolment,
  submitFactor,
  submitPasskey,
  submitPassword,
} from '../../authn/submissions.js';
import { type LoginFormFields, resumeUrlOf } from '../../authn/transaction.js';
import type { IdpEndpoint } from '../../config/model.js';
import { accountUserOf, openInvitation, showAccount } from '../../idp/account/account.js';
import { type AccountRequest, changeAccount, showAppForm } from '../../idp/account/actions.js';
import { applicationsOf } from '../../idp/applications.js';
import { answerArtifactResolve } from '../../idp/artifacts.js';
import { answerQuery } from '../../idp/attribute-service/queries.js';
import { answerEcp, ECP_HEADERS } from '../../idp/sso/ecp.js';
import type { LoginPlan } from '../../idp/sso/plan.js';
import { planUnsolicited, receiveAuthnRequest } from '../../idp/sso/stored-requests.js';
import { loginHintOf, relayStateOf } from '../../saml/bindings/decode.js';
import type { QueryKind } from '../../saml/inbound/signature-policy.js';
import { decodeBase64 } from '../../util/base64.js';
import type { Handler, HttpContext, Methods, Routes } from '../http-context.js';
import { notLoggedInPage } from '../pages/common.js';
import { applicationsPage } from '../pages/idp.js';
import { pageReply, type Reply } from '../reply.js';
import { firstStepReply, homecomingReply, stepReply } from './login-replies.js';
import { SHARED_ROUTES, soapReply } from './shared.js';

const choiceIn = ({ query }: HttpContext): UserChoice => ({
  source: query.get('source'),
  idp: query.get('idp'),
  hint: loginHintOf(query),
  search: query.get('q'),
  skipDiscoveryService: query.get('asked') === 'true',
});

async function singleSignOn(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const next = (plan: LoginPlan): Promise<LoginStep> =>
    nextStep(idp, { plan }, { hint: loginHintOf(context.query) }, context);
  return firstStepReply(idp, await receiveAuthnRequest(idp, await context.browserMessage(), context, next), context);
}

async function showLogin(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const { query } = context;
  const sp = query.get('sp');
  if (!sp)
    return stepReply(
      idp,
      await resumeLogin(idp, query.get('request') || undefined, choiceIn(context), context),
      context,
    );
  const plan = await planUnsolicited(idp, sp, relayStateOf(query, idp.limits), context);
  return firstStepReply(idp, await nextStep(idp, { plan }, choiceIn(context), context), context);
}

type Submitted = LoginFormFields & FactorSubmission & PasswordCredentials & AccountRequest & ConsentAnswer;

async function submitted(context: HttpContext): Promise<Submitted> {
  const form = await context.form();
  const [csrf = '', username = '', password = '', code = '', action = '', id = '', mark = ''] = [
    'csrf',
    'username',
    'password',
    'code',
    'action',
    'id',
    'mark',
  ].map((name) => form.get(name));
  const [handle, passkey] = ['request', 'passkey'].map((name) => form.get(name) || undefined);
  return {
    handle,
    csrf,
    username,
    password,
    code,
    passkey,
    action,
    id,
    mark,
    isCancelled: form.get('cancel') !== undefined,
  };
}

const loginStep =
  (
    submit: (idp: IdpEndpoint, form: Submitted, context: HttpContext) => Promise<LoginStep | RecoveryCodes>,
  ): Handler<IdpEndpoint> =>
  async (idp, context) => {
    const form = await submitted(context);
    return stepReply(idp, await submit(idp, form, context), context, resumeUrlOf(idp, form));
  };

async function fromProvider(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const { query, queryText, request } = context;
  return homecomingReply(
    await handleOidcCallback(idp, query.get('state') ?? '', request.path, queryText, context),
    context,
  );
}

async function home(idp: IdpEndpoint, context: HttpContext): Promise<Reply> {
  const login = await accountUserOf(idp, context);
  if (!login) return pageReply(notLoggedInPage(context.texts, idp));
  return pageReply(
    applicationsPage(context.texts, idp, displayedUserName(login), applicationsOf(idp, login.user, context)),
  );
}

/** RFC 7617. The name cannot hold a colon, but the password can. */
function basicCredentials({ request }: HttpContext): PasswordCredentials | undefined {
  const encoded = /^Basic +(\S+) *$/i.exec(request.headers.authorization ?? '')?.[1];
  const bytes = encoded ? decodeBase64(encoded) : undefined;
  // Many clients send Latin-1, whatever the challenge says.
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
  singleSignOn: { GET: singleSignOn, POST: singleSignOn },
  login: {
    GET: showLogin,
    POST: loginStep((idp, form, context) => submitPassword(idp, form, context.resources.queues, context)),
  },
  passkey: { POST: loginStep(submitPasskey) },
  factor: {
    POST: loginStep((idp, form, context) => (form.isCancelled ? cancelHalfLogin : submitFactor)(idp, form, context)),
  },
  enrol: { POST: loginStep(submitEnrolment) },
  consent: { POST: loginStep(submitConsent) },
  ecp: { POST: ecp },
  artifactResolution: {
    POST: async (idp, context) => soapReply(await answerArtifactResolve(idp, await context.soapMessage(), context)),
  },
  oidc: { GET: fromProvider },
  home: { GET: home },
  account: {
    GET: async (idp, context) => stepReply(idp, await showAccount(idp, context), context),
    POST: async (idp, context) =>
      stepReply(idp, await changeAccount(idp, await submitted(context), context), context, idp.urls.account),
  },
  addApp: { GET: async (idp, context) => stepReply(idp, await showAppForm(idp, context), context) },
  invitation: {
    GET: (idp, context) => stepReply(idp, openInvitation(idp, context.query.get('token') ?? '', context), context),
  },
  attributeQuery: queryService('AttributeQuery'),
  authnQuery: queryService('AuthnQuery'),
  authzQuery: queryService('AuthzDecisionQuery'),
};
