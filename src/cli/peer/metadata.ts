import type { ServerSettings } from '../../config/model.js';
import { loadMetadata } from '../../federation/metadata/load.js';
import type { RoleMetadata } from '../../federation/metadata/model.js';
import { readSpRequirements, type SpRequirements } from '../../federation/metadata/sp-requirements.js';
import { requireUsable } from '../../federation/metadata/validity.js';
import type { Certificate } from '../../security/x509/certificate.js';
import { SignetError } from '../../util/errors.js';
import { parseWebUrl } from '../../util/urls.js';
import { readMetadataBytes } from './given-files.js';
import type { NewPeerOptions } from './options.js';

/** The number of entity IDs that an error message suggests at most. */
const MAX_ENTITIES_IN_FIX = 5;

export interface GivenMetadata {
  readonly bytes: Buffer;
  /** The URL that the metadata came from, or undefined for a file. */
  readonly url?: string;
  readonly entityId: string;
  /** The content of the entity's IDPSSODescriptor or SPSSODescriptor. */
  readonly role: RoleMetadata;
  readonly requirements?: SpRequirements;
}

/**
 * Reads the file or URL of `--metadata` in the same way as the server will, and finds the entity to add. `role` is the
 * role that the entity must have, and `signers` are the certificates from `--signer`.
 */
export async function readGivenMetadata(
  location: string,
  { key, entityId: wantedEntityId, role, endpoint, metadataBytes }: NewPeerOptions,
  signers: readonly Certificate[],
  server: ServerSettings,
): Promise<GivenMetadata> {
  const url = parseWebUrl(location);
  const { limits } = server;
  const options = {
    signers: signers.map(({ summary }) => summary.base64),
    legacy: endpoint.settings.allowLegacyAlgorithms,
    blocked: endpoint.settings.blockedAlgorithms,
    limits,
  };
  const bytes = metadataBytes ?? (await readMetadataBytes(key, location, signers, server));
  const document = await loadMetadata(bytes, options);
  requireUsable(document, Date.now());

  const candidates = document.entities.flatMap(({ entityId, [role]: metadata }) =>
    metadata ? { entityId, role: metadata } : [],
  );
  // Without --entity-id every candidate matches, so the metadata must then have exactly one.
  const [found, secondMatch] = candidates.filter(({ entityId }) => entityId === (wantedEntityId ?? entityId));
  if (found && !secondMatch)
    return {
      bytes,
      url: url && location,
      ...found,
      requirements: role === 'sp' ? await readSpRequirements(bytes, found.entityId, limits) : undefined,
    };
  const kind = role === 'sp' ? 'SP' : 'IdP';
  if (candidates.length === 0)
    throw new SignetError(
      'METADATA_INVALID',
      `The metadata describes no usable ${kind}, so it is of no use to "${endpoint.key}".`,
      {
        fix: 'An IdP’s peers are SPs, and an SP’s peers are IdPs. Check --endpoint, and which metadata this is.',
      },
    );
  const exampleIds = candidates.slice(0, MAX_ENTITIES_IN_FIX).map(({ entityId }) => entityId);
  throw new SignetError(
    'METADATA_INVALID',
    secondMatch
      ? `The metadata describes ${candidates.length} ${kind}s.`
      : `The metadata has no ${kind} ${wantedEntityId}.`,
    {
      fix: `Give --entity-id one of them, such as ${exampleIds.join(' or ')}.`,
    },
  );
}
