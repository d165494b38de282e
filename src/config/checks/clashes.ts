import { groupBy } from '../../util/group-by.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import { pathPrefixes, pathsOf, rootsOf, SERVER_PATHS } from '../paths.js';
import type { Findings } from '../reading/findings.js';

/**
 * Returns the endpoints whose URL paths could collide, so that only their paths need to be compared one by one. An
 * endpoint's root paths are its context path, and its ACS path if that is elsewhere. An endpoint is included if one of
 * its root paths is equal to, above or below a root path of another endpoint, or is one of the server's own paths.
 */
function overlappingEndpoints(plans: readonly EndpointPlan[]): Set<EndpointPlan> {
  const byRoot = groupBy(plans, ({ endpoint }) => rootsOf(endpoint));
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

/** Reports each endpoint that needs a path or an entity ID that is already in use. */
export function checkClashes(plans: readonly EndpointPlan[], findings: Findings): void {
  const pathOwners = new Map(SERVER_PATHS.map((path) => [path, 'the server itself']));
  const entityOwners = new Map<string, string>();
  const overlapping = overlappingEndpoints(plans);
  for (const plan of plans) {
    const { declared, endpoint } = plan;
    const name = `${declared.kind} "${endpoint.key}"`;
    // A configured ACS URL can also collide with another path of the same endpoint.
    const mayClash = overlapping.has(plan) || 'assertionConsumerServiceUrl' in declared.value;
    for (const [path, route] of mayClash ? pathsOf(endpoint) : []) {
      const owner = pathOwners.get(path);
      pathOwners.set(path, name);
      if (!owner) continue;
      const property =
        route === 'assertionConsumer' && 'assertionConsumerServiceUrl' in declared.value
          ? 'assertionConsumerServiceUrl'
          : 'contextPath';
      declared.error(
        findings,
        [property],
        'CONFIG_CLASH',
        `${name}, at ${endpoint.contextPath}, needs the path ${path}, which ${owner} has.`,
      );
      break;
    }
    const owner = entityOwners.get(endpoint.entityId);
    entityOwners.set(endpoint.entityId, name);
    if (owner)
      declared.error(
        findings,
        ['entityId'],
        'CONFIG_CLASH',
        `${name} has the entity ID ${endpoint.entityId}, as ${owner} does.`,
      );
  }
}
