import { recordEvent } from '../../../saml/audit.js';
import { pendingRetention, type RequestContext } from '../../../saml/context.js';
import { type BrowserMessage, redirectTo } from '../../../saml/outbound/messages.js';
import { isMultiFactorClass } from '../../../saml/parts/authn-context.js';
import { idpNotListedError, satisfiesIdpList } from '../../../saml/parts/scoping.js';
import { peerQuotaOwner } from '../../../store/quotas.js';
import { Table } from '../../../store/tables.js';
import { SignetError, signetErrorOrRethrow } from '../../../util/errors.js';
import { enforceLimit } from '../../../util/limits.js';
import { memoize } from '../../../util/memoize.js';
import { randomToken } from '../../../util/tokens.js';
import type { AuthnEndpoint } from '../../endpoint.js';
import type { AuthnResult, LoginMethod, UpstreamCallback, UserChoice } from '../../login-method.js';
import { requireProxyingAllowed, upstreamContextFor } from '../../requirements.js';
import type { LoginTransaction } from '../../transaction.js';
import type { ConfiguredSource } from '../source.js';
import { authenticationFromClaims } from './claims.js';
import type { AuthorizationSecrets, Provider } from './provider.js';
import { OidcSource } from './source.js';
import { forceAuthnParameters, howToGetSessionClaims } from './vendors.js';

interface PendingAuthorization extends AuthorizationSecrets {
  /** The configuration key of the user source. */
  readonly source: string;
  readonly issuer: string;
  /** The ID of the login transaction that continues when the browser returns. */
  readonly handle?: string;
  /** The token that binds the login to the browser that started it. No other browser can reproduce the token. */
  readonly proof: string;
  /** Set for ForceAuthn. The user must log in at the provider after this time. */
  readonly notBefore?: number;
}

/** Logins in progress at OpenID providers, by the IdP endpoint's ID and the `state`. */
const pendingAuthorizations = new Table<PendingAuthorization>('oidc-login');
const browserTokenPurpose = (state: string): string => `oidc ${state}`;

const providersOf = memoize<AuthnEndpoint, Map<string, Provider>>(() => new Map());

/**
 * Returns the IdP's cached client for a source. `key` is the source's configuration key. The OpenID Connect library is
 * loaded only at the first login.
 */
async function providerOf(idp: AuthnEndpoint, key: string, source: OidcSource): Promise<Provider> {
  const { Provider } = await import('./provider.js');
  const providers = providersOf(idp);
  const provider = providers.get(key) ?? new Provider(idp, source.options, idp.urls.oidc + source.callbackSuffix(key));
  providers.set(key, provider);
  return provider;
}

async function redirectToProvider(
  idp: AuthnEndpoint,
  key: string,
  source: OidcSource,
  transaction: LoginTransaction,
  { hint }: UserChoice,
  context: RequestContext,
): Promise<BrowserMessage> {
  const { store, browser, now, audit } = context;
  const { issuer } = source.options;
  const { requirements } = transaction;
  const { forceAuthn, isPassive } = requirements;
  requireProxyingAllowed(requirements);
  if (!satisfiesIdpList(requirements, [idp.entityId, issuer])) throw idpNotListedError(requirements, issuer);
  // OpenID Connect does not allow `prompt=none` together with `prompt=login`.
  if (isPassive && forceAuthn) throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  audit.peer ??= issuer;
  const secrets = { state: randomToken(), nonce: randomToken(), verifier: randomToken() + randomToken() };
  const multiFactorClasses = upstreamContextFor(requirements)?.classes.filter(isMultiFactorClass) ?? [];
  const parameters = {
    login_hint: hint,
    prompt: isPassive ? 'none' : undefined,
    ...(forceAuthn && forceAuthnParameters(issuer)),
    acr_values: multiFactorClasses.join(' '),
  };
  const provider = await providerOf(idp, key, source);
  // The last argument says that the ID token must show when or how the user logged in.
  const url = await provider.authorizationUrl(
    secrets,
    parameters,
    forceAuthn === true || multiFactorClasses.length > 0,
  );
  const pending = {
    ...secrets,
    source: key,
    issuer,
    handle: transaction.handle,
    proof: browser.browserToken(browserTokenPurpose(secrets.state)),
    notBefore: forceAuthn ? now : undefined,
  };
  await pendingAuthorizations.put(store, [idp.id, secrets.state], pending, pendingRetention(idp, issuer, context));
  return redirectTo(url);
}

export function oidcMethod(idp: AuthnEndpoint, { key, name, source }: ConfiguredSource<OidcSource>): LoginMethod {
  return {
    source: key,
    canSatisfy: (requirements) =>
      requirements.proxyCount !== 0 && satisfiesIdpList(requirements, [idp.entityId, source.options.issuer]),
    loginOption: () => ({ kind: 'button', name, source: key }),
    redirect: (transaction, choice, context) => redirectToProvider(idp, key, source, transaction, choice, context),
  };
}

async function redeemCode(
  idp: AuthnEndpoint,
  configured: ConfiguredSource,
  source: OidcSource,
  pending: PendingAuthorization,
  query: string,
  { now }: RequestContext,
): Promise<AuthnResult> {
  const { issuer, attributes, domains } = source.options;
  const claimNames = [...Object.values(attributes), ...(domains ? ['email'] : [])];
  const { token, userInfo } = await (await providerOf(idp, configured.key, source)).redeem(query, pending, claimNames);
  const { notBefore } = pending;
  // One second is added to `auth_time`, because it is rounded down to whole seconds.
  if (notBefore !== undefined && ((token.auth_time ?? 0) + 1 + idp.clockSkewSeconds) * 1000 <= notBefore)
    throw new SignetError('AUTHN_NOT_FRESH', `${issuer} does not show a new login.`, {
      expected: `an auth_time from ${Math.floor(notBefore / 1000)} on`,
      received: String(token.auth_time ?? 'none'),
      fix: howToGetSessionClaims(issuer),
    });
  const authentication = authenticationFromClaims(source, token, userInfo, now);
  enforceLimit(idp.limits, 'identityBytes', Buffer.byteLength(JSON.stringify(authentication)));
  return {
    user: idp.users.upstreamUser(configured, authentication.upstream),
    authentication,
    quotaOwner: peerQuotaOwner(idp.id, issuer),
  };
}

/** Handles the browser's return from a provider. `path` and `query` are those of the callback URL. */
export async function handleOidcCallback(
  idp: AuthnEndpoint,
  state: string,
  path: string,
  query: string,
  context: RequestContext,
): Promise<UpstreamCallback> {
  const { store, browser, checks, audit } = context;
  const unknownStateError = (): SignetError =>
    new SignetError('REQUEST_UNKNOWN', 'No login at an OpenID provider has this state.');
  const pending = await pendingAuthorizations.get(store, [idp.id, state]);
  if (!pending) throw unknownStateError();
  const { handle, issuer } = pending;
  audit.peer = issuer;
  // The browser is checked before the pending record is deleted, so that opening the callback URL in another browser
  // does not cancel the login of the browser that started it.
  if (!browser.isTokenOfThisBrowser(browserTokenPurpose(state), pending.proof))
    throw checks.fail('Browser binding', new SignetError('BROWSER_MISMATCH'));
  // `take` deletes the record atomically, so only one of several concurrent callbacks gets past this line.
  if (!(await pendingAuthorizations.take(store, [idp.id, state]))) throw unknownStateError();
  const configured = idp.users.sources.find(({ key }) => key === pending.source);
  if (!(configured?.source instanceof OidcSource) || configured.source.issuer !== issuer)
    throw new SignetError('LOGIN_EXPIRED', 'The provider at which this login began is no longer a user source.');
  // The browser must return to the redirect URI of the provider that it was sent to. Where providers have separate
  // URIs, this prevents a mix-up attack, in which one provider's code is redeemed at another.
  if (!path.endsWith(idp.contextPath + configured.source.callbackPath(configured.key)))
    throw checks.fail(
      'Return address',
      new SignetError('ISSUER_MISMATCH', `The login went to ${issuer}, but came back at another provider’s URL.`),
    );
  const result = await redeemCode(idp, configured, configured.source, pending, query, context).catch(
    signetErrorOrRethrow,
  );
  if (result instanceof SignetError) return { handle, failure: checks.fail('ID token', result) };
  checks.pass('ID token', issuer);
  recordEvent(context, { event: 'login', user: result.user.id, peer: issuer });
  return { handle, result };
}
