import type { AnyEndpoint, Deployment } from '../config/model.js';
import type { LoadOptions } from '../config/parse.js';
import { loadOnce } from '../config/runtime/load-once.js';
import { SignetError } from '../util/errors.js';
import { ConfigErrorsFound, UsageError } from './output.js';

/**
 * Loads the configuration. Its errors are returned in `findings` instead of being thrown. The argument 'missing' means
 * that a metadata URL is fetched only if no current copy is cached.
 */
export const loadIgnoringErrors = (
  directory: string,
  options: Partial<LoadOptions> = {},
): ReturnType<typeof loadOnce> =>
  loadOnce({ directory, environment: process.env, now: Date.now(), ...options }, 'missing');

/** Loads the configuration for a command that cannot continue if it has errors. */
export async function loadOrFail(directory: string, options: Partial<LoadOptions> = {}): ReturnType<typeof loadOnce> {
  const loaded = await loadIgnoringErrors(directory, options);
  if (loaded.findings.problems.length > 0)
    throw new ConfigErrorsFound({ problems: loaded.findings.problems, warnings: [] });
  return loaded;
}

/**
 * Loads the configuration without its peers and users, so that a command works even while those are missing or have
 * errors.
 */
export const loadEndpointsOnly = (directory: string): ReturnType<typeof loadOnce> =>
  loadOrFail(directory, { endpointsOnly: true });

/**
 * Finds an endpoint by its key, which is its name in the configuration, or else by its ID, which is the key with "idp:"
 * or "sp:" in front.
 */
export function endpointNamed({ endpoints }: Deployment, key: string): AnyEndpoint {
  const allEndpoints = [...endpoints.values()];
  const [found = endpoints.get(key), secondMatch] = allEndpoints.filter((endpoint) => endpoint.key === key);
  if (secondMatch) throw new UsageError(`An IdP and an SP both have that key. Write it with "idp:" or "sp:" in front.`);
  if (found) return found;
  const fix = `Use one of: ${allEndpoints.map((endpoint) => `"${endpoint.key}"`).join(', ')}.`;
  throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no endpoint with the key "${key}".`, { fix });
}
