import { enforceLimit } from '../../base/limits.js';
import { memoize } from '../../base/memo.js';
import { randomToken } from '../../base/tokens.js';
import type { IdpEndpoint } from '../../config/model.js';
import { refusal, SignetError } from '../../errors.js';
import { recordEvent } from '../../saml/audit.js';
import { MULTI_FACTOR } from '../../saml/parts/authn-context.js';
import { ROUTES } from '../../saml/endpoint.js';
import { type Exchange, pendingLease } from '../../saml/exchange.js';
import { type Delivery, redirectTo } from '../../saml/outbound/messages.js';
import { noListedIdp, passesThroughListed } from '../../saml/parts/scoping.js';
import { peerHolder } from '../../store/shares.js';
import { Table } from '../../store/tables.js';
import type { Listed } from '../../users/directory.js';
import type { OidcSource } from '../../users/upstream.js';
import { type Goal, wishesFor } from '../goal.js';
import {
  type Choice,
  contextToAsk,
  type Homecoming,
  type LoginMethod,
  type Proof,
  requirePassingOn,
} from '../method.js';
import { authenticationIn } from './claims.js';
import type { Provider, Secrets } from './provider.js';
import { forceAuthnParameters, howToGetSessionClaims } from './vendors.js';

interface Departure extends Secrets {
  readonly source: string;
  readonly issuer: string;
  readonly handle?: string;
  /** Only the browser that left can reproduce it. */
  readonly proof: string;
  /** Set where the user must log in there anew. */
  readonly notBefore?: number;
}

/** By the IdP’s id and the state. */
const departures = new Table<Departure>('oidc-login');
const purposeOf = (state: string): string => `oidc ${state}`;

const providersOf = memoize<IdpEndpoint, Map<string, Provider>>(() => new Map());

/** The library is loaded at the first login. */
async function providerOf(idp: IdpEndpoint, key: string, source: OidcSource): Promise<Provider> {
  const [{ Provider }, providers] = [await import('./provider.js'), providersOf(idp)];
  const provider = providers.get(key) ?? new Provider(idp, source.options, idp.urls.oidc + source.returnSuffix(key));
  providers.set(key, provider);
  return provider;
}

async function depart(
  idp: IdpEndpoint,
  key: string,
  source: OidcSource,
  goal: Goal,
  { hint }: Choice,
  exchange: Exchange,
): Promise<Delivery> {
  const { store, browser, now, audit } = exchange;
  const [{ issuer }, wishes] = [source.options, wishesFor(goal)];
  const { forceAuthn, isPassive } = wishes;
  requirePassingOn(wishes);
  if (!passesThroughListed(wishes, [idp.entityId, issuer])) throw noListedIdp(wishes, issuer);
  if (isPassive && forceAuthn) throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  audit.peer ??= issuer;
  const secrets = { state: randomToken(), nonce: randomToken(), verifier: randomToken() + randomToken() };
  const factorClasses = contextToAsk(goal)?.classes.filter((name) => MULTI_FACTOR.includes(name)) ?? [];
  const parameters = {
    login_hint: hint,
    prompt: isPassive ? 'none' : undefined,
    ...(forceAuthn && forceAuthnParameters(issuer)),
    acr_values: factorClasses.join(' '),
  };
  const provider = await providerOf(idp, key, source);
  const url = await provider.authorizationUrl(secrets, parameters, forceAuthn === true || factorClasses.length > 0);
  const departure = {
    ...secrets,
    source: key,
    issuer,
    handle: goal.handle,
    proof: browser.proof(purposeOf(secrets.state)),
    notBefore: forceAuthn ? now : undefined,
  };
  await departures.put(store, [idp.id, secrets.state], departure, pendingLease(idp, issuer, exchange));
  return redirectTo(url);
}

export function oidcMethod(idp: IdpEndpoint, { key, name }: Listed, source: OidcSource): LoginMethod {
  return {
    source: key,
    canReach: (goal) =>
      wishesFor(goal).proxyCount !== 0 && passesThroughListed(wishesFor(goal), [idp.entityId, source.options.issuer]),
    offer: () => ({ kind: 'button', name, source: key }),
    depart: (goal, choice, exchange) => depart(idp, key, source, goal, choice, exchange),
  };
}

async function prove(
  idp: IdpEndpoint,
  listed: Listed,
  source: OidcSource,
  departure: Departure,
  query: string,
  { now }: Exchange,
): Promise<Proof> {
  const { issuer, attributes, domains } = source.options;
  const wanted = [...Object.values(attributes), ...(domains ? ['email'] : [])];
  const { token, userInfo } = await (await providerOf(idp, listed.key, source)).redeem(query, departure, wanted);
  const { notBefore } = departure;
  if (notBefore !== undefined && ((token.auth_time ?? 0) + 1 + idp.clockSkewSeconds) * 1000 <= notBefore)
    throw new SignetError('AUTHN_NOT_FRESH', `${issuer} does not show a new login.`, {
      expected: `an auth_time from ${Math.floor(notBefore / 1000)} on`,
      received: String(token.auth_time ?? 'none'),
      fix: howToGetSessionClaims(issuer),
    });
  const authentication = authenticationIn(source, token, userInfo, now);
  enforceLimit(idp.limits, 'identityBytes', Buffer.byteLength(JSON.stringify(authentication)));
  return {
    user: idp.users.vouchedBy(listed, authentication.upstream),
    authentication,
    holder: peerHolder(idp.id, issuer),
  };
}

/** `path` and `query`: the URL at which the browser has come back. */
export async function returnFromProvider(
  idp: IdpEndpoint,
  state: string,
  path: string,
  query: string,
  exchange: Exchange,
): Promise<Homecoming> {
  const { store, browser, checks, audit } = exchange;
  const unknown = (): SignetError =>
    new SignetError('REQUEST_UNKNOWN', 'No login at an OpenID provider has this state.');
  const departure = await departures.get(store, [idp.id, state]);
  if (!departure) throw unknown();
  const { handle, issuer } = departure;
  audit.peer = issuer;
  // Before it is spent, so that the right browser can still log in.
  if (!browser.holds(purposeOf(state), departure.proof))
    throw checks.fail('Browser binding', new SignetError('BROWSER_MISMATCH'));
  if (!(await departures.take(store, [idp.id, state]))) throw unknown();
  const listed = idp.users.sources.find(({ key }) => key === departure.source);
  if (listed?.source.kind !== 'oidc' || listed.source.options.issuer !== issuer)
    throw new SignetError('LOGIN_EXPIRED', 'The provider at which this login began is no longer a user source.');
  if (!path.endsWith(idp.contextPath + ROUTES.oidc + listed.source.returnSuffix(listed.key)))
    throw checks.fail(
      'Return address',
      new SignetError('ISSUER_MISMATCH', `The login went to ${issuer}, but came back at another provider’s URL.`),
    );
  const proof = await prove(idp, listed, listed.source, departure, query, exchange).catch(refusal);
  if (proof instanceof SignetError) return { idp, handle, failure: checks.fail('ID token', proof) };
  checks.pass('ID token', issuer);
  recordEvent(exchange, { event: 'login', user: proof.user.id, peer: issuer });
  return { idp, handle, proof };
}
