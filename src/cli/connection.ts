import type { LocalParty } from '../saml/endpoint.js';
import { connectionOf, formFields } from '../saml/federation-metadata/connection.js';
import { endpointNamed, loadEndpointsOnly } from './load.js';
import { print, printJson } from './output.js';

/**
 * Returns the values that a peer's admin needs in order to connect to this endpoint, such as its entity ID and URLs, as
 * lines of text. A certificate gets its own lines, without indentation, so that it can be copied whole.
 */
export const connectionLines = (endpoint: LocalParty): string[] =>
  formFields(connectionOf(endpoint)).flatMap(([label, value]) =>
    /certificate/i.test(label) ? ['', `${label}:`, ...value.split('\n')] : `${`${label}:`.padEnd(22)}${value}`,
  );

export async function connection(endpointKey: string, directory: string, json = false): Promise<void> {
  const endpoint = endpointNamed((await loadEndpointsOnly(directory)).deployment, endpointKey);
  if (json) printJson(connectionOf(endpoint));
  else print(connectionLines(endpoint));
}
