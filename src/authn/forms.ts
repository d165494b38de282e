import type { PeerDisplay } from '../federation/peers/peer.js';
import type { RequestContext } from '../saml/context.js';
import type { ErrorCode } from '../util/error-codes.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import type { AuthnEndpoint } from './endpoint.js';
import type { LoginTransaction } from './transaction.js';

/** The fields that every form of a login transaction has. */
export interface LoginFormFields {
  /** The ID of the login transaction. It is absent for a login to the IdP's home page. */
  readonly handle?: string;
  readonly application?: PeerDisplay;
  readonly csrf: string;
  /** The reason why the previous submission was rejected. */
  readonly error?: SignetError;
  /** True if submitting the form can end in a redirect to the application, which the page's CSP must then allow. */
  readonly leadsOn?: boolean;
}

/** All forms of one transaction share a CSRF token, which is bound to the browser, the IdP and the handle. */
const csrfPurposeOf = (idp: AuthnEndpoint, handle = ''): string => `login ${idp.id} ${handle}`;

export function formFieldsFor(
  idp: AuthnEndpoint,
  { handle, application }: LoginTransaction,
  { browser }: RequestContext,
): LoginFormFields {
  return {
    handle,
    application: application?.display(),
    leadsOn: application?.respondsByRedirect ?? false,
    csrf: browser.browserToken(csrfPurposeOf(idp, handle)),
  };
}

export function requireCsrfToken(
  idp: AuthnEndpoint,
  { handle, csrf }: LoginFormFields,
  { browser }: RequestContext,
): void {
  if (!browser.isTokenOfThisBrowser(csrfPurposeOf(idp, handle), csrf)) throw new SignetError('CSRF_INVALID');
}

/** After one of these errors the user can simply try again, so the form is shown once more. */
const RETRYABLE_CODES: readonly ErrorCode[] = [
  'CSRF_INVALID',
  'CREDENTIALS_INVALID',
  'ACCOUNT_EXPIRED',
  'ACCOUNT_UNUSABLE',
  'PASSWORD_EXPIRED',
  'CODE_INVALID',
  'PASSKEY_INVALID',
  'FRESH_LOGIN_NEEDED',
  'LOGIN_THROTTLED',
  'USER_SOURCE_UNAVAILABLE',
  'SERVER_BUSY',
];

/**
 * Checks a submitted form's CSRF token, and then runs `verify` on its content. An error that allows another attempt is
 * returned, and any other error is thrown. `checkName` is the name under which the log reports the check.
 */
export async function verifyForm<T>(
  idp: AuthnEndpoint,
  form: LoginFormFields,
  checkName: string,
  context: RequestContext,
  verify: () => Promise<T>,
): Promise<T | SignetError> {
  try {
    requireCsrfToken(idp, form, context);
    const result = await verify();
    context.checks.pass(checkName);
    return result;
  } catch (thrown) {
    const error = context.checks.fail(checkName, signetErrorOrRethrow(thrown));
    // The decision uses the code that the user sees, so that showing the form again cannot reveal a hidden cause.
    if (!RETRYABLE_CODES.includes(error.publicCode)) throw error;
    // The error is returned rather than thrown, so it has to be handed to the audit log here.
    return (context.audit.refusal = error);
  }
}
