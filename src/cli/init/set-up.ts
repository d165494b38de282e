import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { configFilesIn } from '../../config/reading/file-cache.js';
import { jsonSchema } from '../../config/schema/kinds.js';
import type { Role } from '../../federation/metadata/model.js';
import { SignetError } from '../../util/errors.js';
import { isHttpsOrLoopback, isLoopback, parseWebUrl, unbracketedHost } from '../../util/urls.js';
import { applyChanges, type FileChange, PUBLIC_FILE_MODE } from '../edit.js';
import { jsonText } from '../json-edit.js';
import { KEYSTORE_PASSWORD_FILE } from '../keys/keystore.js';
import { newKeystore, type NewObject, newSecret, objectFile, SCHEMA_FILE, USERS_FILE } from '../layout.js';
import { loadOrFail } from '../load.js';
import { configFlag, print, shellWord, UsageError } from '../output.js';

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
const PASSWORD_FILE = `keystores/${KEYSTORE_PASSWORD_FILE}`;
const PERSISTENT_ID_FILE = 'keystores/persistent-id.secret';

/** Returns the configuration objects for an endpoint of this role, by file name. */
function objectsOf(role: Role): Record<string, NewObject> {
  const endpointProperties = {
    key: role,
    contextPath: `/saml-${role}`,
    keystore: {
      keystoreId: `${role}-keys`,
      keystorePassword: { file: `../${PASSWORD_FILE}` },
      signingKeyAlias: 'signing',
      decryptionKeyAlias: 'decryption',
    },
    peerSamlMetadataIds: [],
  };
  const keystore = { type: 'Keystore', key: `${role}-keys`, file: `../keystores/${role}.p12` } as const;
  if (role === 'sp')
    return { 'sp.json': { type: 'SamlSPEndpoint', ...endpointProperties }, 'sp-keystore.json': keystore };
  return {
    'idp.json': {
      type: 'SamlIdPEndpoint',
      ...endpointProperties,
      userSourceId: 'users',
      persistentIdSecret: { file: `../${PERSISTENT_ID_FILE}` },
      publishAuthzService: false,
    },
    'idp-keystore.json': keystore,
    'idp-users.json': { type: 'FileUserSource', key: 'users', file: USERS_FILE },
  };
}

/** Returns the advice to print at the end. `isDirect` is true if browsers reach Signet without a reverse proxy. */
function nextSteps(folder: string, roles: readonly Role[], url: URL, port: number, isDirect: boolean): string[] {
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
  // A reverse proxy is assumed, unless the URL is plain http on loopback and has the port that Signet listens on.
  const loopbackPort = url.protocol === 'http:' && isLoopback(url.hostname) ? Number(url.port || 80) : undefined;
  const port = requestedPort ?? loopbackPort ?? 8080;
  const isDirect = port === loopbackPort;
  const configDir = join(directory, 'config');
  const roles = role === 'both' ? (['idp', 'sp'] as const) : [role];
  const server = {
    type: 'Server',
    publicUrl: url.href.replace(/\/+$/, ''),
    listen: { host: isDirect && url.hostname !== 'localhost' ? unbracketedHost(url.hostname) : '127.0.0.1', port },
    trustProxy: isDirect ? undefined : 'loopback',
    admin: { host: '127.0.0.1' },
    store: { directory: '../store' },
  } as const;
  const passwordLine = newSecret();
  const objects = Object.assign({ 'server.json': server }, ...roles.map(objectsOf)) as Record<string, NewObject>;
  // These files and the keystores get no `mode` below, so only their owner can read them.
  const privateFiles = {
    [PASSWORD_FILE]: passwordLine,
    ...(role !== 'sp' && {
      [PERSISTENT_ID_FILE]: newSecret(),
      [join('config', USERS_FILE)]: jsonText({ version: 1, users: [] }),
    }),
  };
  const keystoreOf = (endpointRole: Role): Buffer =>
    newKeystore(
      `${url.hostname.slice(0, MAX_HOST_IN_NAME)} ${endpointRole === 'idp' ? 'IdP' : 'SP'}`,
      passwordLine.trim(),
      CERTIFICATE_DAYS,
    );
  const changes: FileChange[] = [
    ...Object.entries(privateFiles).map(([name, content]) => ({ file: join(directory, name), content })),
    ...roles.map((endpointRole) => ({
      file: join(directory, `keystores/${endpointRole}.p12`),
      content: keystoreOf(endpointRole),
    })),
    { file: join(configDir, SCHEMA_FILE), content: jsonText(jsonSchema()), mode: PUBLIC_FILE_MODE },
    ...Object.entries(objects).map(([name, object]) => ({
      file: join(configDir, name),
      content: objectFile(object),
      mode: PUBLIC_FILE_MODE,
    })),
  ];

  const [existingFile] = [
    ...(existsSync(configDir) ? configFilesIn(configDir) : []),
    ...changes.map(({ file }) => file).filter(existsSync),
  ];
  if (existingFile)
    throw new SignetError('FILE_UNWRITABLE', `${existingFile} is already there, so nothing was written.`, {
      fix: 'Name a folder that holds no set-up yet. To move an existing one, change publicUrl in its Server.',
    });
  // The new configuration is loaded as a check, and the files are removed again if it has errors.
  await applyChanges(changes, () => loadOrFail(configDir));
  print(nextSteps(configDir, roles, url, port, isDirect));
}
