import { lookup } from 'node:dns/promises';
import { access, constants, stat } from 'node:fs/promises';
import { networkInterfaces } from 'node:os';
import { dirname, resolve } from 'node:path';
import { dataFileIn } from '../../store/embedded/integrity.js';
import { messageOf, type Problem, problem, SignetError } from '../../util/errors.js';
import { isLoopback } from '../../util/urls.js';
import type { ParsedConfig } from '../parse.js';
import type { Findings } from '../reading/findings.js';
import type { JsonPath } from '../reading/json-file.js';
import { openExpectedStore } from './open-store.js';

async function requireLocalAddress(host: string): Promise<void> {
  const { address } = await lookup(host).catch(() => ({ address: undefined }));
  const localAddresses = Object.values(networkInterfaces()).flatMap(
    (addresses) => addresses?.map((entry) => entry.address) ?? [],
  );
  if (address && (isLoopback(address) || ['0.0.0.0', '::', ...localAddresses].includes(address.replace(/%.*/, ''))))
    return;
  throw new SignetError('LISTEN_FAILED', `${host} is not an address of this machine, so Signet cannot listen there.`, {
    fix: 'Give one of its addresses, without a port or brackets, or 0.0.0.0 for all of them.',
  });
}

/** Throws unless the folder is writable. If the folder does not exist, its nearest existing ancestor is checked. */
async function requireWritableFolder(path: string): Promise<void> {
  const stats = await stat(path).catch(() => undefined);
  if (!stats && dirname(path) !== path) return requireWritableFolder(dirname(path));
  const cause = stats?.isDirectory()
    ? await access(path, constants.W_OK | constants.X_OK).catch(messageOf)
    : `${path} is not a folder`;
  if (cause)
    throw new SignetError('FILE_UNWRITABLE', `The store cannot be kept there: ${cause}.`, {
      fix: 'Name a folder that Signet’s user may write to, and run check as that user.',
    });
}

/**
 * Finds what would prevent a start on this machine although the configuration itself is valid. It opens no listener.
 */
export async function checkMachine({ server, loader, plans }: ParsedConfig, findings: Findings): Promise<void> {
  const [serverEntry] = loader.catalog.all('Server');
  const attempt = (path: JsonPath, step: () => Promise<void>): Promise<void> =>
    findings.attempt(() => serverEntry?.json.place(path) ?? {}, step);
  const { listen, admin, store, storeId } = server;
  await attempt(['listen', 'host'], () => requireLocalAddress(listen.host));
  if (admin) await attempt(['admin', 'host'], () => requireLocalAddress(admin.host));
  if (!store) return;
  const place = serverEntry?.json.place(['store']) ?? {};
  const keepsSecondFactors = plans.some(({ endpoint }) => endpoint.role === 'idp' && endpoint.secondFactor);
  // Without a store ID, Signet cannot detect an emptied store, in which the users would have lost their second factors.
  if (keepsSecondFactors && storeId === undefined) findings.warn(place, problem('STORE_ID_MISSING'));
  const warnings = new Map<string, Problem>();
  const tryStore = async (): Promise<void> =>
    (await openExpectedStore(store, server, Date.now, (warning) => warnings.set(warning.message, warning))).close();
  if ('directory' in store)
    await attempt(['store', 'directory'], async () => {
      await requireWritableFolder(resolve(store.directory));
      // Opening a store creates it, so it is opened only if it exists or its ID says that it should exist.
      if (storeId !== undefined || (await stat(dataFileIn(store.directory)).catch(() => undefined))) await tryStore();
    });
  // Redis is contacted if it holds second factors or a store ID, or runs as Sentinel or Cluster. A Redis that is down
  // is not an error, because Signet can start without it.
  else if (keepsSecondFactors || storeId !== undefined || store.topology.mode !== 'single')
    await attempt(['store'], tryStore);
  // A Redis without persistence is reported only if it holds second factors, which are the records that never expire.
  for (const warning of warnings.values())
    if (keepsSecondFactors || warning.code !== 'STORE_NOT_PERSISTENT') findings.warn(place, warning);
}
