import { isUpstreamSource } from '../authn/sources/source.js';
import { type LocalParty, type RouteName, ROUTES } from '../saml/endpoint.js';
import { memoize } from '../util/memoize.js';
import type { EndpointWithoutPeers } from './endpoint-plan.js';

const SHARED_ROUTES: RouteName[] = ['metadata', 'singleLogout', 'singleLogoutSoap', 'login', 'logout', 'home'];
const ROUTES_BY_ROLE = {
  idp: [...SHARED_ROUTES, 'singleSignOn', 'attributeQuery', 'authnQuery', 'authzQuery'],
  sp: [...SHARED_ROUTES, 'assertionConsumer', 'finishLogin', 'session', 'auth'],
} satisfies Record<string, RouteName[]>;

export const SERVER_PATHS = ['/healthz', '/readyz'];

/** A path on one host. */
export interface Location {
  readonly hostname: string;
  /** The port, or '' for the scheme's default port. */
  readonly port: string;
  readonly path: string;
}

/** A path at which an endpoint serves one of its routes. */
export interface ServedPath extends Location {
  readonly route: RouteName;
  /** True if the path is served only where no other endpoint needs it. A clash is then not a configuration error. */
  readonly isOptional: boolean;
  /** True if the path is from a URL that the admin set for the service. */
  readonly isConfigured: boolean;
}

/** Returns a base URL's path without a trailing slash. A reverse proxy may or may not strip it from requests. */
export const pathPrefixOf = ({ pathname }: URL): string => pathname.replace(/\/$/, '');

/** Returns the routes that yield to an ACS URL or to another endpoint's path. Some exist only with certain settings. */
function optionalRoutesOf(endpoint: EndpointWithoutPeers): [path: string, route: RouteName][] {
  if (endpoint.role === 'sp') return [[ROUTES.discovery, 'discovery']];
  const { secondFactor, users, responseBindings } = endpoint;
  const routes: RouteName[] = ['account', 'consent'];
  if (secondFactor) routes.push('factor', 'enrol', 'passkey', 'addApp', 'invitation');
  if (responseBindings.includes('Artifact')) routes.push('artifactResolution');
  if (responseBindings.includes('PAOS')) routes.push('ecp');
  return [
    ...routes.map((route): [string, RouteName] => [ROUTES[route], route]),
    ...users.sources.flatMap(({ key, source }): [string, RouteName][] =>
      // Only a user source that logs users in at an OpenID Connect provider has a `callbackPath`.
      isUpstreamSource(source) && source.callbackPath ? [[source.callbackPath(key), 'oidc']] : [],
    ),
  ];
}

/**
 * Returns every path that an endpoint serves. A service keeps its default path even if the admin set other URLs, so
 * that a reverse proxy can rewrite to it.
 */
export function pathsOf(endpoint: EndpointWithoutPeers): ServedPath[] {
  const { role, contextPath, configuredUrls } = endpoint;
  const publicUrl = new URL(endpoint.publicUrl);
  const prefix = pathPrefixOf(publicUrl);
  const defaultPath = (path: string, route: RouteName, isOptional: boolean): ServedPath => {
    const { hostname, port } = publicUrl;
    return { hostname, port, path: prefix + contextPath + path, route, isOptional, isConfigured: false };
  };
  const defaults = [
    ...ROUTES_BY_ROLE[role].map((route) => defaultPath(ROUTES[route], route, false)),
    defaultPath('', 'home', false),
    ...optionalRoutesOf(endpoint).map(([path, route]) => defaultPath(path, route, true)),
  ];
  const configured = defaults.flatMap(({ route }) =>
    (configuredUrls[route] ?? []).map((url): ServedPath => {
      const { hostname, port, pathname: path } = new URL(url);
      return { hostname, port, path, route, isOptional: false, isConfigured: true };
    }),
  );
  return [...defaults, ...configured];
}

/** Returns a path without the prefix from the endpoint's `publicUrl`, or undefined if the path is not below it. */
export function strippedPathOf({ publicUrl }: LocalParty, path: string): string | undefined {
  const prefix = pathPrefixOf(new URL(publicUrl));
  return prefix && path.startsWith(`${prefix}/`) && path !== `${prefix}/` ? path.slice(prefix.length) : undefined;
}

/**
 * Returns the path at which a reverse proxy that strips the prefix delivers a request. A configured ACS URL has none,
 * because an embedding application may use that path itself, and Signet has always passed it on.
 */
export const aliasOf = (endpoint: LocalParty, { path, route, isConfigured }: ServedPath): string | undefined =>
  isConfigured && route === 'assertionConsumer' ? undefined : strippedPathOf(endpoint, path);

/**
 * Returns an endpoint's roots: its context path, and the path of each configured URL. All of its other paths are below
 * them. Callers index endpoints by these roots rather than by every path, because there may be thousands of endpoints.
 */
export const rootsOf = memoize((endpoint: LocalParty): Location[] =>
  [endpoint.publicUrl + endpoint.contextPath, ...new Set(Object.values(endpoint.configuredUrls).flat())].flatMap(
    (url) => {
      const { hostname, port, pathname } = new URL(url);
      return [pathname, strippedPathOf(endpoint, pathname) ?? []].flat().map((path) => ({ hostname, port, path }));
    },
  ),
);

/**
 * Yields the path's ancestors and then the path itself, such as /a and then /a/b, skipping any longer than `maxLength`.
 */
export function* pathPrefixes(path: string, maxLength = Infinity): Generator<string> {
  for (let end = path.indexOf('/', 1); end > 0 && end <= maxLength; end = path.indexOf('/', end + 1))
    yield path.slice(0, end);
  if (path.length <= maxLength) yield path;
}
