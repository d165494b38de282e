import { publishedMetadata } from '../saml/federation-metadata/document.js';
import { endpointNamed, loadEndpointsOnly } from './load.js';

/** Peers are not loaded, because two parties must be able to print their own metadata before either has the other's. */
export async function metadata(key: string, directory: string): Promise<void> {
  const { deployment } = await loadEndpointsOnly(directory);
  process.stdout.write((await publishedMetadata(endpointNamed(deployment, key))).xml);
}
