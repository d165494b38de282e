import { publishedMetadata } from '../saml/own/metadata.js';
import { endpointNamed, loadEndpointsOnly } from './load.js';

/** It needs no peers, since two parties must be able to print their own before either has the other's. */
export async function metadata(key: string, directory: string): Promise<void> {
  const { deployment } = await loadEndpointsOnly(directory);
  process.stdout.write((await publishedMetadata(endpointNamed(deployment, key))).xml);
}
