import { join } from 'node:path';
import proxyAddress from 'proxy-addr';
import { readProxyVariables } from '../../util/http-client/proxies.js';
import { isLoopback } from '../../util/urls.js';
import type { ServerSettings } from '../model.js';
import type { Declared } from '../reading/catalog.js';
import type { Loader } from '../reading/loader.js';
import { serverSchema } from '../schema/server.js';
import { loadBranding, loadTexts } from './branding.js';
import { loadStore } from './store.js';
import { loadTls } from './tls.js';

type Server = Declared<'Server'>;

/**
 * True if two listeners on these hosts cannot share a port. 0.0.0.0 and :: bind every address, and localhost binds a
 * loopback one.
 */
function hostsOverlap(a: string, b: string): boolean {
  const eitherIs = (...hosts: string[]): boolean => hosts.includes(a) || hosts.includes(b);
  return a === b || eitherIs('0.0.0.0', '::') || (eitherIs('localhost') && isLoopback(a) && isLoopback(b));
}

/**
 * Reports each trustProxy subnet that proxy-addr refuses. Without this check, the error would appear at the first
 * request, too late to reject the configuration.
 */
function checkTrustProxy(server: Server, { findings }: Loader): void {
  const { trustProxy } = server.value;
  for (const subnet of typeof trustProxy === 'string' || Array.isArray(trustProxy) ? [trustProxy].flat() : []) {
    try {
      proxyAddress.compile(subnet);
    } catch {
      const reason = subnet.endsWith('/0')
        ? 'would let every client state its own address'
        : 'cannot be used as a subnet';
      server.error(findings, ['trustProxy'], 'CONFIG_INVALID_VALUE', `${subnet} ${reason}.`, {
        fix: 'Give the proxies’ own addresses or subnets, or how many proxies there are, such as 1.',
      });
    }
  }
}

async function loadAdmin(server: Server, loader: Loader): Promise<ServerSettings['admin']> {
  const { admin, listen } = server.value;
  if (!admin) return undefined;
  const token = await loader.secret(server, ['admin', 'token'], admin.token);
  if (token === '' || (admin.token === undefined && !isLoopback(admin.host))) {
    const detail =
      token === '' ? 'The token is empty.' : `The admin listener is on ${admin.host}, off loopback, and has no token.`;
    server.error(loader.findings, ['admin', 'token'], 'CONFIG_CONFLICT', detail, {
      fix: 'Set admin.token to a long random secret.',
    });
  }
  const port = admin.port ?? listen.port + 1;
  if (port > 65_535) {
    server.error(loader.findings, ['admin', 'port'], 'CONFIG_CONFLICT', `There is no port after ${listen.port}.`, {
      fix: 'Set admin.port.',
    });
  }
  if (port === listen.port && hostsOverlap(admin.host, listen.host)) {
    server.error(loader.findings, ['admin', 'port'], 'CONFIG_CONFLICT', `Both listeners have port ${port}.`, {
      fix: 'Give the admin listener its own port.',
    });
  }
  return { ...admin, port, token };
}

async function settingsOf(server: Server | undefined, directory: string, loader: Loader): Promise<ServerSettings> {
  const { listen, trustProxy, throttle, limits, log, tls, metadataCacheDirectory, ...value } =
    server?.value ?? serverSchema.parse({});
  if (server) checkTrustProxy(server, loader);
  const url = new URL(value.publicUrl ?? `${tls ? 'https' : 'http'}://localhost:${listen.port}`);
  return {
    listen,
    // The schema's default is not used, so that an omitted trustProxy can be told from an explicit false.
    trustProxy: server?.has(['trustProxy']) ? trustProxy : undefined,
    throttle,
    limits,
    log,
    publicUrl: url.href.replace(/\/+$/, ''),
    proxies: readProxyVariables(loader.environment),
    onLoopback: isLoopback(listen.host) && isLoopback(url.hostname),
    metadataCacheDirectory: server?.resolve(metadataCacheDirectory) ?? join(directory, metadataCacheDirectory),
    branding: server ? await loadBranding(server, loader) : {},
    texts: loadTexts(server, loader),
    tls: server && (await loadTls(server, loader)),
    store: server && (await loadStore(server, loader)),
    storeId: server?.value.store?.id,
    admin: server && (await loadAdmin(server, loader)),
  };
}

/** Loads the Server object, or returns the default settings if the configuration has none. */
export function loadServer(directory: string, loader: Loader): Promise<ServerSettings> {
  const [server] = loader.catalog.all('Server');
  return server
    ? loader.cached(server, [], (stepLoader) => settingsOf(server, directory, stepLoader))
    : settingsOf(undefined, directory, loader);
}
