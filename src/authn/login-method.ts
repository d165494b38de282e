import type { RequestContext } from '../saml/context.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import type { SessionRef } from '../saml/sessions/participants.js';
import type { ChooserOptions, IdpChoice } from '../sp/discovery/chooser.js';
import { SignetError } from '../util/errors.js';
import type { LoginFormFields } from './forms.js';
import type { PasskeyOptions } from './mfa/passkeys.js';
import type { LoginRequirements } from './requirements.js';
import type { Authentication } from './session.js';
import type { User } from './sources/source.js';
import type { LoginTransaction } from './transaction.js';

/** The result of any login method. Only `openSession` turns it into a session. */
export interface AuthnResult {
  readonly user: User;
  readonly authentication: Authentication;
  /**
   * The user or peer whose quota of store space the session counts against. The default is the user.
   */
  readonly quotaOwner?: string;
  /**
   * If the user logged in at an upstream SAML IdP, this is the session at the SP endpoint that received the assertion.
   * The two sessions end together.
   */
  readonly upstreamSession?: SessionRef;
}

/** What a login method shows on the login page. */
export type LoginOption =
  | { readonly kind: 'password' }
  | { readonly kind: 'passkey'; readonly options: PasskeyOptions }
  | { readonly kind: 'button'; readonly name: string; readonly source: string };

/** The user's choices so far, as given in the login URL. */
export interface UserChoice extends Pick<ChooserOptions, 'search' | 'skipDiscoveryService'> {
  /** The configuration key of the user source (a file, directory or external provider) that the user has chosen. */
  readonly source?: string;
  /** The entity ID of the chosen upstream IdP, if this IdP is a broker (a SAML proxy). */
  readonly idp?: string;
  /** The user name to prefill. */
  readonly hint?: string;
}

/** The page on which the user chooses among a broker's upstream IdPs. */
export interface UpstreamChoice extends IdpChoice {
  /** The ID of the login transaction that continues after the choice. */
  readonly handle?: string;
}

/** One way of logging in at an IdP. Each has its own route, where its form or callback yields an `AuthnResult`. */
export interface LoginMethod {
  /** The key of the user source, by which the login URL selects this method. */
  readonly source?: string;
  /** Returns false if no login by this method could meet the requirements. */
  canSatisfy(requirements: LoginRequirements): boolean;
  loginOption(form: LoginFormFields, now: number): LoginOption;
  /**
   * Returns a login result if the HTTP request itself identifies the user, such as by an embedding application's
   * session. A login method that needs the user's input has no `detectLogin`.
   */
  detectLogin?(
    transaction: LoginTransaction,
    choice: UserChoice,
    context: RequestContext,
  ): Promise<AuthnResult | undefined>;
  /** Sends the browser to an external login page. A login method with a form on Signet's page has no `redirect`. */
  redirect?(
    transaction: LoginTransaction,
    choice: UserChoice,
    context: RequestContext,
  ): Promise<BrowserMessage | UpstreamChoice>;
}

/** The outcome of a login at an upstream provider. `handle` identifies the login transaction that it belongs to. */
export type UpstreamCallback = { readonly handle?: string } & (
  { readonly result: AuthnResult } | { readonly failure: SignetError }
);
