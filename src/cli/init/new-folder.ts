import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { configFilesIn } from '../../config/reading/file-cache.js';
import { jsonSchema } from '../../config/schema/kinds.js';
import type { Role } from '../../federation/metadata/model.js';
import { SignetError } from '../../util/errors.js';
import { isLoopback, unbracketedHost } from '../../util/urls.js';
import { applyChanges, type FileChange, PUBLIC_FILE_MODE } from '../edit.js';
import { jsonText } from '../json-edit.js';
import { KEYSTORE_PASSWORD_FILE } from '../keys/keystore.js';
import { type NewObject, newSecret, objectFile, SCHEMA_FILE, USERS_FILE } from '../layout.js';
import { loadOrFail } from '../load.js';

const PASSWORD_FILE = `keystores/${KEYSTORE_PASSWORD_FILE}`;
const PERSISTENT_ID_FILE = 'keystores/persistent-id.secret';

/** Where a new server is reached, and where it listens. */
export interface Address {
  readonly url: URL;
  readonly port: number;
  /** True if browsers reach Signet without a reverse proxy. */
  readonly isDirect: boolean;
}

/** A reverse proxy is assumed, unless the URL is plain http on loopback and has the port that Signet listens on. */
export function addressOf(url: URL, requestedPort: number | undefined): Address {
  const loopbackPort = url.protocol === 'http:' && isLoopback(url.hostname) ? Number(url.port || 80) : undefined;
  const port = requestedPort ?? loopbackPort ?? 8080;
  return { url, port, isDirect: port === loopbackPort };
}

export interface NewEndpoint {
  readonly role: Role;
  /** The endpoint's keystore. An SP that neither signs nor decrypts has none. */
  readonly keys?: {
    /** The properties of the endpoint's `keystore` setting that name its keys. */
    readonly aliases: object;
    readonly toFile: (password: string) => Buffer;
  };
  /** Further properties of the endpoint. */
  readonly properties?: object;
}

/** Returns the configuration objects for an endpoint, by file name. */
function objectsOf({ role, keys, properties }: NewEndpoint): Record<string, NewObject> {
  const common = {
    key: role,
    contextPath: `/saml-${role}`,
    keystore: keys && {
      keystoreId: `${role}-keys`,
      keystorePassword: { file: `../${PASSWORD_FILE}` },
      ...keys.aliases,
    },
    peerSamlMetadataIds: [],
  };
  const keystore = keys && {
    [`${role}-keystore.json`]: { type: 'Keystore', key: `${role}-keys`, file: `../keystores/${role}.p12` } as const,
  };
  if (role === 'sp') return { 'sp.json': { type: 'SamlSPEndpoint', ...common, ...properties }, ...keystore };
  return {
    'idp.json': {
      type: 'SamlIdPEndpoint',
      ...common,
      userSourceId: 'users',
      persistentIdSecret: { file: `../${PERSISTENT_ID_FILE}` },
      publishAuthzService: false,
      ...properties,
    },
    ...keystore,
    'idp-users.json': { type: 'FileUserSource', key: 'users', file: USERS_FILE },
  };
}

const serverObjectFor = ({ url, port, isDirect }: Address): NewObject => ({
  type: 'Server',
  publicUrl: url.href.replace(/\/+$/, ''),
  listen: { host: isDirect && url.hostname !== 'localhost' ? unbracketedHost(url.hostname) : '127.0.0.1', port },
  trustProxy: isDirect ? undefined : 'loopback',
  admin: { host: '127.0.0.1' },
  store: { directory: '../store' },
});

/**
 * Writes a configuration with its keystores and secrets into a folder that has none, and loads it as a check. If it has
 * errors, the files are removed again. The names of `moreFiles` are relative to the configuration folder.
 */
export async function writeNewFolder(
  directory: string,
  address: Address,
  endpoints: readonly NewEndpoint[],
  moreFiles: Readonly<Record<string, string | Buffer>> = {},
): ReturnType<typeof loadOrFail> {
  const configDir = join(directory, 'config');
  const passwordLine = newSecret();
  const privateFiles = [
    [PASSWORD_FILE, passwordLine],
    ...(endpoints.some(({ role }) => role === 'idp')
      ? ([
          [PERSISTENT_ID_FILE, newSecret()],
          [join('config', USERS_FILE), jsonText({ version: 1, users: [] })],
        ] as const)
      : []),
    ...endpoints.flatMap(({ role, keys }) =>
      keys ? [[`keystores/${role}.p12`, keys.toFile(passwordLine.trim())] as const] : [],
    ),
  ] as const;
  const publicFiles = [
    [SCHEMA_FILE, jsonText(jsonSchema())],
    ['server.json', objectFile(serverObjectFor(address))],
    ...endpoints.flatMap((endpoint) =>
      Object.entries(objectsOf(endpoint)).map(([name, object]) => [name, objectFile(object)] as const),
    ),
    ...Object.entries(moreFiles),
  ] as const;
  const changes: FileChange[] = [
    // A file without a `mode` can be read only by its owner.
    ...privateFiles.map(([name, content]) => ({ file: join(directory, name), content })),
    ...publicFiles.map(([name, content]) => ({ file: join(configDir, name), content, mode: PUBLIC_FILE_MODE })),
  ];
  const [existingFile] = [
    ...(existsSync(configDir) ? configFilesIn(configDir) : []),
    ...changes.map(({ file }) => file).filter(existsSync),
  ];
  if (existingFile)
    throw new SignetError('FILE_UNWRITABLE', `${existingFile} is already there, so nothing was written.`, {
      fix: 'Name a folder that holds no set-up yet. To move an existing one, change publicUrl in its Server.',
    });
  return applyChanges(changes, () => loadOrFail(configDir));
}
