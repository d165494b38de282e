import type { IdpEndpoint } from '../config/model.js';
import type { AuthnRequest } from '../idp/sso/authn-request.js';
import type { RequestContext } from '../saml/context.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import { MULTI_FACTOR, type RequestedContext } from '../saml/parts/authn-context.js';
import type { SessionRef } from '../saml/sessions/participants.js';
import type { ChooserOptions, IdpChoice } from '../sp/discovery/chooser.js';
import { SignetError } from '../util/errors.js';
import type { PasskeyOptions } from './mfa/passkeys.js';
import type { Authentication } from './session.js';
import type { User } from './sources/source.js';
import { insistsOnFactor, type LoginFormFields, type LoginTransaction, wishesFor } from './transaction.js';

/** What every way of logging in ends with. It becomes a session only through `openSession`. */
export interface AuthnResult {
  readonly user: User;
  readonly authentication: Authentication;
  /** Whose share of the store the session uses. Default: the user’s own. */
  readonly quotaOwner?: string;
  /** The upstream session that it rests on, and ends with. */
  readonly upstreamSession?: SessionRef;
}

/** A method’s part of the login page. */
export type LoginOption =
  | { readonly kind: 'password' }
  | { readonly kind: 'passkey'; readonly options: PasskeyOptions }
  | { readonly kind: 'button'; readonly name: string; readonly source: string };

/** What the user has picked or is expected to, from the URL. */
export interface UserChoice extends Pick<ChooserOptions, 'search' | 'skipDiscoveryService'> {
  /** The key of a user source. */
  readonly source?: string;
  /** One of a broker’s upstream IdPs. */
  readonly idp?: string;
  readonly hint?: string;
}

export interface UpstreamChoice extends IdpChoice {
  readonly handle?: string;
}

/** One way of logging in at one IdP. The answer comes back by its own route, and gives a `Proof`. */
export interface LoginMethod {
  readonly source?: string;
  /** False if even its best login would fall short. */
  canSatisfy(transaction: LoginTransaction): boolean;
  loginOption(form: LoginFormFields, now: number): LoginOption;
  /** Only for one that can tell from the request itself who is logged in. */
  detectLogin?(
    transaction: LoginTransaction,
    choice: UserChoice,
    context: RequestContext,
  ): Promise<AuthnResult | undefined>;
  /** Only for one that happens elsewhere: sends the browser there. */
  redirect?(
    transaction: LoginTransaction,
    choice: UserChoice,
    context: RequestContext,
  ): Promise<BrowserMessage | UpstreamChoice>;
}

/** How a login at another provider ended. */
export type UpstreamCallback = { readonly idp: IdpEndpoint; readonly handle?: string } & (
  { readonly result: AuthnResult } | { readonly failure: SignetError }
);

export function requireProxyingAllowed({ proxyCount }: AuthnRequest): void {
  if (proxyCount === 0)
    throw new SignetError('PROXY_RESTRICTED', 'The request has ProxyCount 0, and this IdP is a broker.');
}

/** What to ask of another provider. An SP’s requireSecondFactor overrules a request that would settle for less. */
export function upstreamContextFor(transaction: LoginTransaction): RequestedContext | undefined {
  const { context } = wishesFor(transaction);
  const asksForFactor = context?.classes.length && context.classes.every((name) => MULTI_FACTOR.includes(name));
  return insistsOnFactor(transaction) && !asksForFactor ? { comparison: 'exact', classes: MULTI_FACTOR } : context;
}
