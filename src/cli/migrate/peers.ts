import { parse } from 'node:path';
import { EXPIRY_WARNING_MS } from '../../config/peers/expiry.js';
import { loadMetadata } from '../../federation/metadata/load.js';
import type { Role } from '../../federation/metadata/model.js';
import { readSpRequirements } from '../../federation/metadata/sp-requirements.js';
import { NAME_ID_FORMATS } from '../../saml/parts/name-id.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import { objectFile } from '../layout.js';
import { copiedFilesFolder } from '../peer/files.js';
import { ROLE_NAMES } from './old-metadata.js';

/** One metadata file from `--peers`, as a SamlMetadata object. */
export interface PeerFile {
  readonly key: string;
  readonly entityIds: readonly string[];
  readonly isAggregate: boolean;
  /** True if assertions are encrypted for this SP. */
  readonly isEncrypted: boolean;
  /** The NameID format that this SP's metadata lists first, if it is not the template's. */
  readonly otherFormat?: string;
  /** The object and the copy of the metadata, by their paths in the configuration folder. */
  readonly files: Readonly<Record<string, string | Buffer>>;
}

/** The NameID formats in the old IdP's metadata, and the one in the new template. */
export interface IdpFormats {
  readonly listed: readonly string[];
  readonly template: string;
}

/**
 * Returns an SP's `ignoreNameIdPolicy`. Many toolkits ask for a format that nobody chose, as mellon does for transient.
 * - 'always' if the old IdP offered no transient NameIDs, because it then answered with its own format. An SP whose
 *   metadata prefers transient ones is left out, unless that format is persistent and so reveals no name.
 * - Unset if the SP's metadata lists only the template's format.
 * - Otherwise true.
 */
function nameIdPolicySetting(
  spFormats: readonly string[],
  { listed, template }: IdpFormats,
): true | 'always' | undefined {
  const { transient, persistent } = NAME_ID_FORMATS;
  const offeredNoTransient = listed.length > 0 && !listed.includes(transient);
  if (offeredNoTransient && (template === persistent || spFormats[0] !== transient)) return 'always';
  return spFormats.join() !== template || undefined;
}

/** Derives a configuration key from a file's name. Keys differ in more than case, because they name files. */
function keyFor(file: string, earlier: readonly PeerFile[]): string {
  const stem =
    parse(file)
      .name.replace(/[^\w.-]+/g, '-')
      .replace(/^\W+/, '')
      .slice(0, 60)
      .toLowerCase() || 'peer';
  let key = stem;
  for (let number = 2; earlier.some((peer) => peer.key === key); number++) key = `${stem}-${number}`;
  return key;
}

async function readPeerFile(file: string, key: string, role: Role, idpFormats: IdpFormats): Promise<PeerFile> {
  const bytes = await readBytes(file);
  const { entities, isAggregate } = await loadMetadata(bytes, {
    signers: [],
    legacy: [],
    limits: DEFAULT_LIMITS,
  }).catch((thrown: unknown) => {
    const { problem } = signetErrorOrRethrow(thrown);
    throw SignetError.from({ ...problem, message: `${file}: ${problem.message}` });
  });
  const peers = entities.flatMap(({ entityId, [role]: metadata }) => (metadata ? { entityId, metadata } : []));
  const [first] = peers;
  if (!first)
    throw new SignetError('METADATA_INVALID', `${file} describes no usable ${ROLE_NAMES[role]}. Nothing was written.`, {
      fix: 'Give --peers the metadata of the other side: an IdP’s peers are SPs, and an SP’s peers are IdPs.',
    });
  const requirements =
    role === 'sp' && !isAggregate ? await readSpRequirements(bytes, first.entityId, DEFAULT_LIMITS) : undefined;
  const isEncrypted =
    requirements?.wantsEncryption === true &&
    first.metadata.encryptionKeys.some(({ certificate }) => certificate.key.type === 'rsa');
  const copy = `${copiedFilesFolder(key)}/metadata.xml`;
  const object = objectFile({
    type: 'SamlMetadata',
    key,
    file: copy,
    // Some toolkits use validUntil to mean "fetch this again", and a file is never fetched again.
    ignoreValidUntil:
      (!isAggregate && (first.metadata.validUntil ?? Infinity) - Date.now() < EXPIRY_WARNING_MS) || undefined,
    ignoreNameIdPolicy: requirements && nameIdPolicySetting(requirements.nameIdFormats, idpFormats),
    overrides: isEncrypted ? { encryptAssertions: true } : undefined,
  });
  const entityIds = peers.map(({ entityId }) => entityId);
  const [format] = requirements?.nameIdFormats ?? [];
  const otherFormat = format === idpFormats.template ? undefined : format;
  return {
    key,
    entityIds,
    isAggregate,
    isEncrypted,
    otherFormat,
    files: { [copy]: bytes, [`peer-${key}.json`]: object },
  };
}

/** Reads the peers' metadata files. `role` is the peers' role. */
export async function readPeerFiles(files: readonly string[], role: Role, idpFormats: IdpFormats): Promise<PeerFile[]> {
  const peers: PeerFile[] = [];
  for (const file of files) peers.push(await readPeerFile(file, keyFor(file, peers), role, idpFormats));
  return peers;
}
