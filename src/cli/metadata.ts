import { publishedMetadata } from '../saml/federation-metadata/document.js';
import { endpointNamed, loadEndpointsOnly } from './load.js';

/**
 * Prints an endpoint's metadata. Peers are not loaded, because each of two parties must be able to print its own
 * metadata before it has the other party's.
 */
export async function metadata(endpointKey: string, directory: string): Promise<void> {
  const { deployment } = await loadEndpointsOnly(directory);
  process.stdout.write((await publishedMetadata(endpointNamed(deployment, endpointKey))).xml);
}
