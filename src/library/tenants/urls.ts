import type { EndpointWithoutPeers } from '../../config/endpoint-plan.js';
import type { Deployment } from '../../config/model.js';
import { type Location, pathPrefixOf, pathsOf, strippedPathOf } from '../../config/paths.js';
import { handlerAt } from '../../http/router.js';
import { type Problem, problem } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';

/** A key is one segment of a URL's path, and part of a cookie's name. */
export const isTenantKey = (key: unknown): key is string => typeof key === 'string' && /^\w[\w.-]{0,127}$/.test(key);

/** An ACS or logout URL from `defaults`, which all tenants have unless they set their own. */
export interface SharedUrl extends Location {
  readonly href: string;
  readonly isAcs: boolean;
}

const isSameLocation = (a: Location, b: Location): boolean =>
  a.hostname === b.hostname && a.port === b.port && a.path === b.path;

export function sharedUrlsOf({ configuredUrls }: EndpointWithoutPeers): SharedUrl[] {
  const { assertionConsumer = [], singleLogout = [] } = configuredUrls;
  return [...assertionConsumer, ...singleLogout].map((href) => {
    const { hostname, port, pathname: path } = new URL(href);
    return { hostname, port, path, href, isAcs: assertionConsumer.includes(href) };
  });
}

/** Returns the services of an SP that are at one of the shared URLs. */
export const sharedRoutesOf = (sp: EndpointWithoutPeers, sharedUrls: readonly SharedUrl[]): string[] =>
  pathsOf(sp).flatMap((served) =>
    served.isConfigured && sharedUrls.some((shared) => isSameLocation(shared, served)) ? served.route : [],
  );

/** The paths below which tenants are served, and the paths of the routes that every tenant has below its key. */
const layoutOf = memoize((template: EndpointWithoutPeers) => {
  const base = pathPrefixOf(new URL(template.publicUrl)) + template.contextPath;
  const routes = pathsOf(template).flatMap(({ path, isConfigured }) => (isConfigured ? [] : path.slice(base.length)));
  return { bases: [base, strippedPathOf(template, base) ?? base], routes: new Set(routes.filter(Boolean)) };
});

/**
 * Returns the key in a path of the form /sso/KEY/…, if one of the paths has it. `isStandard` is true if the rest is a
 * route that every tenant has, such as /login. Such a path always belongs to the tenant with that key.
 */
export function keyInPath(
  template: EndpointWithoutPeers,
  paths: readonly string[],
): { key: string; isStandard: boolean } | undefined {
  const { bases, routes } = layoutOf(template);
  for (const path of paths) {
    const base = bases.find((candidate) => path.startsWith(`${candidate}/`));
    const [, key, rest = ''] = (base && /^\/([^/]+)(.*)$/.exec(path.slice(base.length))) || [];
    if (isTenantKey(key)) return { key, isStandard: routes.has(rest) };
  }
  return undefined;
}

const clash = ({ hostname, path }: Location, owner: string, fix: string): Problem =>
  problem('CONFIG_CLASH', `The URL ${hostname}${path} ${owner}.`, { fix });

/** Returns a problem for the first location at which one of the configuration's own endpoints would answer instead. */
export function urlProblemsOfEndpoints(locations: readonly Location[], deployment: Deployment): Problem[] {
  const taken = locations.find((location) => handlerAt(deployment, location, [location.path]));
  return taken ? [clash(taken, 'belongs to an endpoint of the configuration', 'Choose another URL or key.')] : [];
}

/**
 * Returns a problem for a URL of a tenant's SP that is not the tenant's to have. Each must be below the tenant's own
 * path, be shared, or be mapped to its key by `keyOf`. It is the same order in which requests are routed.
 */
export async function urlProblemsOfTenant(
  key: string,
  sp: EndpointWithoutPeers,
  { endpoint: template, sharedUrls }: { endpoint: EndpointWithoutPeers; sharedUrls: readonly SharedUrl[] },
  deployment: Deployment,
  keyOf: (location: Location) => Promise<string | undefined>,
): Promise<Problem[]> {
  const locations = pathsOf(sp).filter(({ isOptional }) => !isOptional);
  for (const location of locations) {
    if (sharedUrls.some((shared) => isSameLocation(shared, location))) continue;
    const inPath = keyInPath(template, [location.path]);
    if (inPath?.key === key || (!inPath?.isStandard && (await keyOf(location)) === key)) continue;
    return [
      clash(
        location,
        `is not below ${template.contextPath}/${key}/, is not shared in defaults, and is not mapped to "${key}" by keyOf`,
        'Correct the URL, or have keyOf return this tenant’s key for it.',
      ),
    ];
  }
  return urlProblemsOfEndpoints(locations, deployment);
}
