import type { RouteName } from '../../saml/endpoint.js';
import { groupBy } from '../../util/group-by.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import { URL_PROPERTIES } from '../endpoint-urls.js';
import { type Location, pathPrefixes, pathsOf, rootsOf, type ServedPath, SERVER_PATHS, aliasOf } from '../paths.js';
import type { Findings } from '../reading/findings.js';

const PROPERTY_OF_ROUTE: Partial<Record<RouteName, string>> = URL_PROPERTIES;
/** The routes that receive a SAML message or serve metadata. Several of one endpoint's can share a URL. */
const SERVICE_ROUTES = [...Object.keys(URL_PROPERTIES), 'authnQuery', 'authzQuery'] as RouteName[];

const nameOf = ({ declared, endpoint }: EndpointPlan): string => `${declared.kind} "${endpoint.key}"`;
const keyOf = ({ hostname, port, path }: Location): string => `${hostname}${port && `:${port}`}${path}`;

/**
 * Returns the endpoints whose paths could collide, so that only their paths need to be compared one by one. An endpoint
 * is included if one of its roots is equal to, above or below another root, or is one of the server's own paths.
 */
function overlappingEndpoints(plans: readonly EndpointPlan[]): Set<EndpointPlan> {
  const byRoot = groupBy(plans, ({ endpoint }) => rootsOf(endpoint).map(({ path }) => path));
  const overlaps = new Set<EndpointPlan>();
  for (const [root, plansAtRoot] of byRoot) {
    for (const ancestor of pathPrefixes(root)) {
      const plansAbove = ancestor === root ? undefined : byRoot.get(ancestor);
      if (plansAbove || plansAtRoot.length > 1 || SERVER_PATHS.includes(root))
        for (const plan of [...plansAtRoot, ...(plansAbove ?? [])]) overlaps.add(plan);
    }
  }
  return overlaps;
}

interface Claim {
  readonly plan: EndpointPlan;
  readonly served: ServedPath;
}

/**
 * Returns what prevents a claim, if anything does. A URL belongs to one endpoint, which may put several services there.
 * A page, such as /login, also answers under other host names, so no service on the same `publicUrl` host can take its
 * path under any name.
 */
function conflictWith({ plan, served }: Claim, claims: ReadonlyMap<string, Claim>): string | undefined {
  if ([served.path, aliasOf(plan.endpoint, served)].some((path) => SERVER_PATHS.includes(path ?? '')))
    return 'the server itself has';
  const claimAt = (location: Location): Claim | undefined => {
    const claim = claims.get(keyOf(location));
    // An optional path yields to a default path or an ACS URL, but not to any other URL that the admin sets.
    const yields = claim?.served.isOptional && (!served.isConfigured || served.route === 'assertionConsumer');
    return yields ? undefined : claim;
  };
  const { hostname, port } = new URL(plan.endpoint.publicUrl);
  const page = claimAt({ hostname, port, path: served.path });
  if (page && !SERVICE_ROUTES.includes(page.served.route)) return `is a page of ${nameOf(page.plan)}`;
  const earlier = claimAt(served);
  return earlier && earlier.plan !== plan ? `${nameOf(earlier.plan)} has` : undefined;
}

/** Reports the first path of each endpoint that is already in use. */
function checkPaths(plans: readonly EndpointPlan[], findings: Findings): void {
  const overlapping = overlappingEndpoints(plans);
  // The default paths are claimed first, so that a clash is reported at the URL that the admin set.
  const orderOf = ({ served }: Claim): number => (served.isOptional ? 0 : served.isConfigured ? 2 : 1);
  const wanted = plans
    .filter((plan) => overlapping.has(plan) || Object.keys(plan.endpoint.configuredUrls).length > 0)
    .flatMap((plan) => pathsOf(plan.endpoint).map((served) => ({ plan, served })))
    .sort((a, b) => orderOf(a) - orderOf(b));
  const claims = new Map<string, Claim>();
  const reported = new Set<EndpointPlan>();
  for (const claim of wanted) {
    const { plan, served } = claim;
    const conflict = served.isOptional ? undefined : conflictWith(claim, claims);
    if (!conflict) claims.set(keyOf(served), claim);
    if (!conflict || reported.has(plan)) continue;
    reported.add(plan);
    plan.declared.error(
      findings,
      [(served.isConfigured && PROPERTY_OF_ROUTE[served.route]) || 'contextPath'],
      'CONFIG_CLASH',
      `${nameOf(plan)}, at ${plan.endpoint.contextPath}, needs the path ${served.path}, which ${conflict}.`,
    );
  }
}

/** A brokered login sets cookies at the IdP and reads them at its SP, so the two must be on one origin. */
function checkBrokerOrigins(plans: readonly EndpointPlan[], findings: Findings): void {
  for (const broker of plans) {
    const { declared, endpoint: idp } = broker;
    const sp = idp.role === 'idp' ? plans.find(({ endpoint }) => idp.users.brokerThrough(endpoint.id)) : undefined;
    if (!sp) continue;
    const [expected, received] = [sp.endpoint, idp].map(({ publicUrl }) => new URL(publicUrl).origin);
    if (expected !== received)
      declared.error(
        findings,
        ['publicUrl'],
        'CONFIG_CONFLICT',
        `${nameOf(broker)} logs its users in through ${nameOf(sp)}, but the two are on different origins, and so cannot share cookies.`,
        { expected, received, fix: 'Give both endpoints a publicUrl on the same origin.' },
      );
  }
}

/** Reports endpoints whose URLs conflict with each other. */
export function checkClashes(plans: readonly EndpointPlan[], findings: Findings): void {
  checkPaths(plans, findings);
  checkBrokerOrigins(plans, findings);
}
