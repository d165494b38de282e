import { type LocalParty, type RouteName, ROUTES } from '../saml/endpoint.js';
import { isLoopback } from '../util/urls.js';
import type { DeclaredEndpoint } from './declared-endpoint.js';
import type { ServerSettings } from './model.js';

/** The property that sets the URLs of each service. A service's SOAP binding is at the same URLs as its others. */
export const URL_PROPERTIES = {
  singleSignOn: 'singleSignOnServiceUrl',
  ecp: 'singleSignOnServiceUrl',
  assertionConsumer: 'assertionConsumerServiceUrl',
  singleLogout: 'singleLogoutServiceUrl',
  singleLogoutSoap: 'singleLogoutServiceUrl',
  attributeQuery: 'attributeServiceUrl',
  artifactResolution: 'artifactResolutionServiceUrl',
  metadata: 'metadataUrl',
} as const satisfies Partial<Record<RouteName, string>>;

type UrlProperty = (typeof URL_PROPERTIES)[keyof typeof URL_PROPERTIES];

/** Returns the server's settings as they apply to one endpoint, which may have a `publicUrl` of its own. */
export function serverSettingsFor({ value }: DeclaredEndpoint, server: ServerSettings): ServerSettings {
  if (value.publicUrl === undefined) return server;
  const { href, hostname } = new URL(value.publicUrl);
  return { ...server, publicUrl: href.replace(/\/+$/, ''), onLoopback: server.onLoopback && isLoopback(hostname) };
}

/** Returns the URLs of an endpoint's routes: those that the admin set, and the defaults under its context path. */
export function endpointUrlsOf(
  declared: DeclaredEndpoint,
  publicUrl: string,
): Pick<LocalParty, 'publicUrl' | 'contextPath' | 'urls' | 'configuredUrls' | 'receivesOnOtherOrigin'> {
  const contextPath = declared.value.contextPath.replace(/\/$/, '');
  const properties: Partial<Record<UrlProperty, readonly string[]>> = declared.value;
  const configuredUrls: LocalParty['configuredUrls'] = Object.fromEntries(
    Object.entries(URL_PROPERTIES).flatMap(([route, property]) =>
      properties[property] ? [[route, properties[property]]] : [],
    ),
  );
  const urls = Object.fromEntries(
    Object.entries(ROUTES).map(([route, path]) => [
      route,
      configuredUrls[route as RouteName]?.[0] ?? publicUrl + contextPath + path,
    ]),
  ) as LocalParty['urls'];
  const { singleSignOn = [], assertionConsumer = [], singleLogout = [] } = configuredUrls;
  const receivesOnOtherOrigin = [...singleSignOn, ...assertionConsumer, ...singleLogout].some(
    (url) => new URL(url).origin !== new URL(publicUrl).origin,
  );
  return { publicUrl, contextPath, urls, configuredUrls, receivesOnOtherOrigin };
}
