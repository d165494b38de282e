import { submitUpstreamResult } from '../../authn/input.js';
import type { UpstreamCallback } from '../../authn/login-method.js';
import { resumeUrlOf } from '../../authn/transaction.js';
import type { AccountStep } from '../../idp/account/actions.js';
import { continueLogin, type Finished } from '../../idp/continue-login.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { SsoStep } from '../../idp/sso/single-sign-on.js';
import { loginHintOf } from '../../saml/bindings/decode.js';
import type { BrowserMessage } from '../../saml/outbound/messages.js';
import { withQuery } from '../../util/urls.js';
import type { HttpContext } from '../http-context.js';
import { accountPage, totpSetupPage } from '../pages/account.js';
import { recoveryCodesPage } from '../pages/factor-parts.js';
import { finishedPage } from '../pages/idp.js';
import type { Page } from '../pages/layout.js';
import { consentPage, enrolPage, factorPage, loginPage } from '../pages/login.js';
import { chooserPage } from '../pages/sp.js';
import { browserMessageReply, pageReply, redirectReply, type Reply } from '../reply.js';

type Step = SsoStep | Finished | AccountStep;

function pageOf(idp: IdpEndpoint, step: Exclude<Step, BrowserMessage>, context: HttpContext): Page {
  switch (step.kind) {
    case 'login-form':
      return loginPage(context, idp, step);
    case 'choose-idp':
      return chooserPage(context.texts, step);
    case 'consent-form':
      return consentPage(context, idp, step);
    case 'factor-form':
      return factorPage(context, idp, step);
    case 'enrol-form':
      return enrolPage(context, idp, step);
    case 'recovery-codes':
      return recoveryCodesPage(context.texts, step);
    case 'finished':
      return finishedPage(context.texts, idp, step);
    case 'account':
      return accountPage(context, idp, step);
    case 'app-form':
      return totpSetupPage(context, idp, step);
  }
}

/**
 * Converts a step of a login, or of the account page, to a reply. For a request that must not be repeated, such as a
 * form's POST, the caller passes the `url` to which Back and Reload lead instead (Post/Redirect/Get).
 */
export function stepReply(idp: IdpEndpoint, step: Step, context: HttpContext, url?: string): Reply {
  // The form that sets up an authenticator app ('app-form') has its own URL.
  const historyTarget = url === undefined ? undefined : { url: step.kind === 'app-form' ? idp.urls.addApp : url };
  if (step.kind === 'post' || step.kind === 'redirect') return browserMessageReply(context.texts, step, historyTarget);
  // `leadsOn` is true if submitting the page's form can redirect to a peer, which the Content-Security-Policy must
  // allow.
  const page = { ...pageOf(idp, step, context), leadsOn: 'leadsOn' in step && step.leadsOn };
  return pageReply(page, 'error' in step ? step.error?.httpStatus : 200, historyTarget);
}

/**
 * Answers the request that starts a login. A step with a `handle` is a page for an AuthnRequest that is now stored
 * under that handle. A browser is redirected to the handle's URL to see the page. Otherwise Back would resend the
 * AuthnRequest, which would then be answered twice.
 */
export function firstStepReply(idp: IdpEndpoint, step: SsoStep, context: HttpContext): Reply {
  if (!context.browser.isNavigating || !('handle' in step)) return stepReply(idp, step, context);
  return redirectReply(
    withQuery(idp.urls.login, {
      request: step.handle,
      login_hint: loginHintOf(context.query),
      source: context.query.get('source'),
    }),
  );
}

/** Continues a login after the browser has returned from an upstream provider. */
export async function upstreamCallbackReply(
  idp: IdpEndpoint,
  callback: UpstreamCallback,
  context: HttpContext,
): Promise<Reply> {
  const input = await submitUpstreamResult(idp, callback, context);
  return stepReply(idp, await continueLogin(idp, callback.handle, input, context), context, resumeUrlOf(idp, callback));
}
