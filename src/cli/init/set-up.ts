import { join } from 'node:path';
import type { Role } from '../../federation/metadata/model.js';
import { isHttpsOrLoopback, parseWebUrl } from '../../util/urls.js';
import { newKeystore, USERS_FILE } from '../layout.js';
import { configFlag, print, shellWord, UsageError } from '../output.js';
import { type Address, addressOf, type NewEndpoint, writeNewFolder } from './new-folder.js';

export interface SetUpOptions {
  readonly url: string;
  readonly role?: Role | 'both';
  readonly port?: number;
}

/**
 * The certificates are valid for ten years. Peers trust the key because it is in the metadata, so an earlier expiry
 * would mainly force every peer to load a renewed certificate.
 */
const CERTIFICATE_DAYS = 3650;
/** X.520 allows 64 characters in a common name, and the longest suffix after the host is " IdP decryption". */
const MAX_HOST_IN_NAME = 48;

/** Returns the advice to print at the end. */
function nextSteps(folder: string, roles: readonly Role[], { url, port, isDirect }: Address): string[] {
  const configArgument = configFlag(folder);
  const steps = {
    idp: [
      `Add a user:         signet user add NAME --file ${shellWord(join(folder, USERS_FILE))} --attribute mail=ADDRESS`,
      `Add an application: signet peer add KEY --endpoint idp --entity-id ID --acs-url URL${configArgument}`,
    ],
    sp: [`Add an IdP:         signet peer add KEY --endpoint sp --metadata FILE-OR-URL${configArgument}`],
  };
  const proxyAdvice = `Signet will listen on 127.0.0.1:${port}. Pass ${url.origin} on to it with a proxy, or set listen${url.protocol === 'https:' ? ' and tls' : ''} in ${join(folder, 'server.json')}.`;
  return [
    '',
    'Next:',
    ...[...roles.flatMap((role) => steps[role]), `Run it:             signet serve${configArgument}`].map(
      (step) => `  ${step}`,
    ),
    '',
    ...(isDirect ? [] : [proxyAdvice]),
    ...(!isHttpsOrLoopback(url)
      ? ['Over http, anyone on the network can read passwords and cookies. Use an https URL before you add peers.']
      : []),
    'Back up keystores/. Peers trust the keys in it, and persistent NameIDs are derived from the secret in it.',
  ];
}

/** Writes a configuration for real use. `initDemo` writes the demo instead. */
export async function setUp(
  directory: string,
  { url: urlText, role = 'both', port: requestedPort }: SetUpOptions,
): Promise<void> {
  const url = /^https?:\/\/[^\s?#@]+$/i.test(urlText) ? parseWebUrl(urlText) : undefined;
  if (!url) throw new UsageError('--url must be where browsers reach this server, such as https://login.example.org.');
  const address = addressOf(url, requestedPort);
  const roles = role === 'both' ? (['idp', 'sp'] as const) : [role];
  const endpoints = roles.map((endpointRole): NewEndpoint => {
    const commonName = `${url.hostname.slice(0, MAX_HOST_IN_NAME)} ${endpointRole === 'idp' ? 'IdP' : 'SP'}`;
    return {
      role: endpointRole,
      keys: {
        aliases: { signingKeyAlias: 'signing', decryptionKeyAlias: 'decryption' },
        toFile: (password) => newKeystore(commonName, password, CERTIFICATE_DAYS),
      },
    };
  });
  await writeNewFolder(directory, address, endpoints);
  print(nextSteps(join(directory, 'config'), roles, address));
}
