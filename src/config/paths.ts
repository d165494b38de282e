import { isUpstreamSource } from '../authn/sources/source.js';
import { type LocalParty, type RouteName, ROUTES } from '../saml/endpoint.js';
import { memoize } from '../util/memoize.js';
import type { AnyEndpoint } from './model.js';

const SHARED_ROUTES: RouteName[] = ['metadata', 'singleLogout', 'singleLogoutSoap', 'login', 'logout', 'home'];
const ROUTES_BY_ROLE = {
  idp: [...SHARED_ROUTES, 'singleSignOn', 'attributeQuery', 'authnQuery', 'authzQuery'],
  sp: [...SHARED_ROUTES, 'assertionConsumer', 'finishLogin', 'session', 'auth'],
} satisfies Record<string, RouteName[]>;

export const SERVER_PATHS = ['/healthz', '/readyz'];

/** Returns the paths that an endpoint always serves. */
export function pathsOf({ role, contextPath, urls }: LocalParty): [path: string, route: RouteName][] {
  const paths = ROUTES_BY_ROLE[role].map((route): [string, RouteName] => [contextPath + ROUTES[route], route]);
  paths.push([contextPath, 'home']);
  const consumerPath = new URL(urls.assertionConsumer).pathname;
  if (role === 'sp' && consumerPath !== contextPath + ROUTES.assertionConsumer)
    paths.push([consumerPath, 'assertionConsumer']);
  return paths;
}

/**
 * Returns the paths that an endpoint serves only if no other endpoint uses them. A clash on one of these paths is not
 * a configuration error.
 */
export function secondaryPathsOf(endpoint: AnyEndpoint): [path: string, route: RouteName][] {
  if (endpoint.role === 'sp') return [[endpoint.contextPath + ROUTES.discovery, 'discovery']];
  const { contextPath, secondFactor, users, responseBindings } = endpoint;
  const routes: RouteName[] = ['account', 'consent'];
  if (secondFactor) routes.push('factor', 'enrol', 'passkey', 'addApp', 'invitation');
  if (responseBindings.includes('Artifact')) routes.push('artifactResolution');
  if (responseBindings.includes('PAOS')) routes.push('ecp');
  return [
    ...routes.map((route): [string, RouteName] => [contextPath + ROUTES[route], route]),
    ...users.sources.flatMap(({ key, source }): [string, RouteName][] =>
      // Only a user source that logs users in at an OpenID Connect provider has a `callbackPath`.
      isUpstreamSource(source) && source.callbackPath ? [[contextPath + source.callbackPath(key), 'oidc']] : [],
    ),
  ];
}

/**
 * Returns an endpoint's root paths: its context path, and its ACS path if that is elsewhere. All of its other paths are
 * below them. Callers index endpoints by these roots rather than by every path, because there may be thousands of
 * endpoints.
 */
export const rootsOf = memoize(({ role, contextPath, urls }: LocalParty): string[] => {
  const consumerPath = new URL(urls.assertionConsumer).pathname;
  return role === 'sp' && !consumerPath.startsWith(`${contextPath}/`) ? [contextPath, consumerPath] : [contextPath];
});

/**
 * Yields the path's ancestors and then the path itself, such as /a and then /a/b, skipping any longer than `maxLength`.
 */
export function* pathPrefixes(path: string, maxLength = Infinity): Generator<string> {
  for (let end = path.indexOf('/', 1); end > 0 && end <= maxLength; end = path.indexOf('/', end + 1))
    yield path.slice(0, end);
  if (path.length <= maxLength) yield path;
}
