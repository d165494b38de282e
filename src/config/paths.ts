import { memoize } from '../base/memo.js';
import { type LocalParty, type RouteName, ROUTES } from '../saml/endpoint.js';
import type { AnyEndpoint } from './model.js';

const SHARED: RouteName[] = ['metadata', 'singleLogout', 'singleLogoutSoap', 'login', 'logout', 'home'];
const ROUTES_OF = {
  idp: [...SHARED, 'singleSignOn', 'attributeQuery', 'authnQuery', 'authzQuery'],
  sp: [...SHARED, 'assertionConsumer', 'finishLogin', 'session', 'auth'],
} satisfies Record<string, RouteName[]>;

export const SERVER_PATHS = ['/healthz', '/readyz'];

/** Every path that an endpoint answers on. */
export function pathsOf({ role, contextPath, urls }: LocalParty): [path: string, route: RouteName][] {
  const paths = ROUTES_OF[role].map((route): [string, RouteName] => [contextPath + ROUTES[route], route]);
  paths.push([contextPath, 'home']);
  const consumerPath = new URL(urls.assertionConsumer).pathname;
  if (role === 'sp' && consumerPath !== contextPath + ROUTES.assertionConsumer)
    paths.push([consumerPath, 'assertionConsumer']);
  return paths;
}

/** An endpoint’s further paths. A released configuration may have given one to another endpoint, which then keeps it. */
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
      source.kind === 'oidc' ? [[contextPath + ROUTES.oidc + source.callbackSuffix(key), 'oidc']] : [],
    ),
  ];
}

/** Each of an endpoint’s paths is one of these, or below one. With thousands of endpoints, only these are indexed. */
export const rootsOf = memoize(({ role, contextPath, urls }: LocalParty): string[] => {
  const consumerPath = new URL(urls.assertionConsumer).pathname;
  return role === 'sp' && !consumerPath.startsWith(`${contextPath}/`) ? [contextPath, consumerPath] : [contextPath];
});

/** The path, and those above it, as far as they are no longer than `longest`. */
export function* pathsAbove(path: string, longest = Infinity): Generator<string> {
  for (let end = path.indexOf('/', 1); end > 0 && end <= longest; end = path.indexOf('/', end + 1))
    yield path.slice(0, end);
  if (path.length <= longest) yield path;
}
