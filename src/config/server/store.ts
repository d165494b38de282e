import { createSecureContext } from 'node:tls';
import { parseRedisUrl, type RedisAccess, type RedisNode, type RedisOptions } from '../../store/redis/options.js';
import { withErrorCode } from '../../util/errors.js';
import type { Declared } from '../reading/catalog.js';
import type { Loader } from '../reading/loader.js';

type Server = Declared<'Server'>;
type StoreProperties = NonNullable<Server['value']['store']>;

export type StoreSettings = { readonly directory: string } | RedisOptions;

async function loadTlsFiles(
  server: Server,
  { caCertificateFile, certificateFile, keyFile }: StoreProperties,
  loader: Loader,
): Promise<RedisAccess> {
  const ca = await loader.pemBundle(server, ['store', 'caCertificateFile'], caCertificateFile);
  const cert = await loader.pemBundle(server, ['store', 'certificateFile'], certificateFile);
  // The key file is read as a secret, which returns its text without parsing it.
  const key = await loader.secret(server, ['store', 'keyFile'], keyFile && { file: keyFile });
  if (!certificateFile !== !keyFile) {
    server.error(
      loader.findings,
      ['store', keyFile ? 'keyFile' : 'certificateFile'],
      'CONFIG_CONFLICT',
      'certificateFile and keyFile go together.',
      { fix: 'Give both, or neither.' },
    );
  } else if (cert && key !== undefined) {
    await loader.attempt(server, ['store', 'keyFile'], () =>
      withErrorCode('KEY_CERTIFICATE_MISMATCH', 'TLS cannot use this key with certificateFile', () =>
        // Node would skip an empty key without an error, so an empty file is passed as a space, which Node rejects.
        createSecureContext({ cert, key: key || ' ' }),
      ),
    );
  }
  return { ca, cert, key };
}

/** Parses the addresses of the sentinels or cluster nodes. An invalid address is reported and left out. */
function loadNodes(
  server: Server,
  mode: 'sentinel' | 'cluster',
  texts: readonly string[],
  { findings }: Loader,
): RedisNode[] {
  return texts.flatMap((text, index) => {
    // A node's address must have a port, and must not have credentials or a database number.
    const parsed = /@|[^/]\/\d/.test(text) ? undefined : parseRedisUrl(text.includes('://') ? text : `redis://${text}`);
    if (parsed && /:\d+\/?$/.test(text)) return parsed.node;
    const fix = 'Write it as HOST:PORT, or rediss://HOST:PORT. A user and a password have their own properties.';
    server.error(
      findings,
      ['store', mode, 'nodes', index],
      'CONFIG_INVALID_VALUE',
      'This is not the address of a Redis node.',
      { fix },
    );
    return [];
  });
}

/**
 * Loads Server.store. It returns undefined if none is configured, which selects the memory store, and may also do so
 * after reporting an error.
 */
export async function loadStore(server: Server, loader: Loader): Promise<StoreSettings | undefined> {
  const { store } = server.value;
  if (!store) return undefined;
  const [kind, secondKind] = (['directory', 'url', 'sentinel', 'cluster'] as const).filter(
    (name) => store[name] !== undefined,
  );
  if (!kind || secondKind) {
    const detail = `It needs exactly one of directory, url, sentinel and cluster, but has ${kind ? `${kind} and ${secondKind}` : 'none'}.`;
    return server.error(loader.findings, secondKind ? ['store', secondKind] : ['store'], 'CONFIG_CONFLICT', detail, {
      fix: 'Give one of them.',
    });
  }
  const { directory, sentinel, cluster, username, prefix } = store;
  if (directory) return { directory: server.resolve(directory) };

  const tls = await loadTlsFiles(server, store, loader);
  const access = { ...tls, username, password: await loader.secret(server, ['store', 'password'], store.password) };
  if (cluster)
    return {
      prefix,
      access,
      topology: { mode: 'cluster', nodes: loadNodes(server, 'cluster', cluster.nodes, loader) },
    };
  if (sentinel) {
    const password = await loader.secret(server, ['store', 'sentinel', 'password'], sentinel.password);
    const nodes = loadNodes(server, 'sentinel', sentinel.nodes, loader);
    const topology = {
      mode: 'sentinel' as const,
      nodes,
      name: sentinel.name,
      access: { ...tls, username: sentinel.username, password },
    };
    return { prefix, access: { ...access, database: sentinel.database }, topology };
  }
  const text = await loader.secret(server, ['store', 'url'], store.url);
  if (text === undefined) return undefined;
  const url = parseRedisUrl(text);
  if (!url) {
    const fix = 'Write it as redis://HOST:PORT/DATABASE, with any password percent-encoded.';
    return server.error(
      loader.findings,
      ['store', 'url'],
      'CONFIG_INVALID_VALUE',
      'This is not a redis:// or rediss:// URL.',
      { fix },
    );
  }
  // Credentials in the URL take precedence over the properties `username` and `password`.
  const { username: user = access.username, password = access.password, database } = url.access;
  return {
    prefix,
    access: { ...tls, username: user, password, database },
    topology: { mode: 'single', node: url.node },
  };
}
