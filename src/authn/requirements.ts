import {
  acceptsPasswordLogin,
  isMultiFactor,
  isMultiFactorClass,
  MULTI_FACTOR,
  type RequestedContext,
  satisfyingClass,
} from '../saml/parts/authn-context.js';
import { satisfiesIdpList, type Scoping } from '../saml/parts/scoping.js';
import { SignetError } from '../util/errors.js';
import type { AuthnEndpoint } from './endpoint.js';
import { type Authentication, authoritiesOf, provenAuthoritiesOf } from './session.js';

/** What an application requires of a login, whichever protocol it asked in. */
export interface LoginRequirements extends Scoping {
  /** The user must log in again, even with a session. */
  readonly forceAuthn?: boolean;
  /** No page may be shown to the user. */
  readonly isPassive?: boolean;
  readonly context?: RequestedContext;
  /** The admin requires a second factor for this application, whatever its request says. */
  readonly requireSecondFactor?: boolean;
  /** The user name to prefill. */
  readonly loginHint?: string;
  /** When the application's request was stored. With ForceAuthn, the user must log in after this time. */
  readonly savedAt?: number;
  /** True if the request was already answered. The login made for the request then no longer satisfies ForceAuthn. */
  readonly isAnswered?: boolean;
}

/**
 * Returns the RequestedAuthnContext that this login must satisfy, or undefined if there is none.
 *
 * It is the one in the application's request, with one exception. With `requireSecondFactor`, Signet asks an external
 * login page (of an upstream provider, or of the program that embeds Signet) for multi-factor authentication, even if
 * the application asked for a password class. The resulting login need not report that one factor was a password. If
 * the login therefore fails the requested context, that context is ignored and the multi-factor class is asserted.
 */
export function effectiveRequestedContext(
  { users }: AuthnEndpoint,
  { context, requireSecondFactor }: LoginRequirements,
  authentication: Authentication,
): RequestedContext | undefined {
  const isForcedExternalMfa =
    requireSecondFactor && (authentication.upstream ?? users.appSession) && isMultiFactor(authentication);
  return isForcedExternalMfa && acceptsPasswordLogin(context) && !satisfyingClass(context, authentication)
    ? undefined
    : context;
}

/** True if a login has the context, ProxyCount and IDPList that the application asked for (SAML core 3.4.1.5.1). */
export function meetsRequest(
  idp: AuthnEndpoint,
  requirements: LoginRequirements,
  authentication: Authentication,
): boolean {
  return (
    satisfyingClass(effectiveRequestedContext(idp, requirements, authentication), authentication) !== undefined &&
    authoritiesOf(authentication).length <= (requirements.proxyCount ?? Infinity) &&
    satisfiesIdpList(requirements, [idp.entityId, ...provenAuthoritiesOf(authentication)])
  );
}

/** True if a login meets both the application's request and the admin's `requireSecondFactor`. */
export const meetsRequirements = (
  idp: AuthnEndpoint,
  requirements: LoginRequirements,
  authentication: Authentication,
): boolean =>
  meetsRequest(idp, requirements, authentication) &&
  (!requirements.requireSecondFactor || isMultiFactor(authentication));

/** Throws if the request forbids sending the user to an upstream provider, as a broker (a proxying IdP) would do. */
export function requireProxyingAllowed({ proxyCount }: LoginRequirements): void {
  if (proxyCount === 0)
    throw new SignetError('PROXY_RESTRICTED', 'The request has ProxyCount 0, and this IdP is a broker.');
}

/** Returns the context to request from an upstream provider. `requireSecondFactor` overrules a weaker request. */
export function upstreamContextFor({ context, requireSecondFactor }: LoginRequirements): RequestedContext | undefined {
  const acceptsOnlyMultiFactor = context?.classes.length && context.classes.every(isMultiFactorClass);
  return requireSecondFactor && !acceptsOnlyMultiFactor ? { comparison: 'exact', classes: MULTI_FACTOR } : context;
}
