import type { ServerSettings } from '../../config/model.js';
import { fetchMetadata } from '../../federation/feeds/fetch.js';
import { loadMetadata } from '../../federation/metadata/load.js';
import type { Role } from '../../federation/metadata/model.js';
import { Certificate } from '../../security/x509/certificate.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { isHttpsOrLoopback, parseWebUrl } from '../../util/urls.js';
import { UsageError } from '../output.js';

export async function certificatesIn(file: string): Promise<Certificate[]> {
  const bytes = await readBytes(file);
  try {
    return Certificate.parseFile(bytes);
  } catch (thrown) {
    const { problem } = signetErrorOrRethrow(thrown);
    throw SignetError.from({ ...problem, message: `${file}: ${problem.message}` });
  }
}

/** Reads the file or URL of `--metadata` for the peer `key`. The caller must verify its signature against `signers`. */
export async function readMetadataBytes(
  key: string,
  location: string,
  signers: readonly Certificate[],
  { limits, proxies }: ServerSettings,
): Promise<Buffer> {
  const url = parseWebUrl(location);
  if (url && !isHttpsOrLoopback(url) && signers.length === 0)
    throw new UsageError(
      'Anyone on the network could replace metadata that comes over plain http. Use https, or give --signer.',
    );
  const options = { signers: signers.map(({ summary }) => summary.base64), legacy: [], limits };
  // `id` and `refreshSeconds` are placeholders, because this single fetch is neither cached nor repeated.
  const source = { id: '', key, url: location, options, refreshSeconds: 0, proxies };
  // The empty object means that there is no cached copy to revalidate. `size` and `seconds` name the limits to apply.
  const fetched =
    url &&
    (await fetchMetadata(
      source,
      {},
      { size: 'metadataBytes', seconds: 'metadataFetchSeconds' },
      new AbortController().signal,
    ));
  return fetched?.bytes ?? (await readBytes(location));
}

/**
 * Returns the role that the metadata describes, or undefined unless there is exactly one. No signature is verified,
 * because the result only selects the endpoint, under whose settings the same bytes are then checked.
 */
export async function soleRoleIn(
  bytes: Buffer,
  wantedEntityId: string | undefined,
  { limits }: ServerSettings,
): Promise<Role | undefined> {
  const { entities } = await loadMetadata(bytes, { signers: [], legacy: [], limits });
  const wanted = entities.filter(({ entityId }) => entityId === (wantedEntityId ?? entityId));
  const roles = (['idp', 'sp'] as const).filter((role) => wanted.some((entity) => entity[role]));
  return roles.length === 1 ? roles[0] : undefined;
}
