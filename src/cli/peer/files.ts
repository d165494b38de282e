import { extname, join } from 'node:path';
import type { ServerSettings } from '../../config/model.js';
import { EXPIRY_WARNING_MS } from '../../config/peers/expiry.js';
import type { Certificate } from '../../security/x509/certificate.js';
import { readBytes } from '../../util/files.js';
import { type FileChange, PUBLIC_FILE_MODE } from '../edit.js';
import { objectFile } from '../layout.js';
import { certificatesIn } from './given-files.js';
import { type GivenMetadata, readGivenMetadata } from './metadata.js';
import type { NewPeerOptions } from './options.js';
import { templateFor, withAttributeFlags } from './template.js';

/** The folder into which a peer's files are copied, so that the configuration folder is self-contained. */
export const copiedFilesFolder = (key: string): string => `peers/${key}`;

export interface NewPeer {
  readonly entityId: string;
  readonly metadata?: GivenMetadata;
  /** The files in the order to write them, so that none is written before a file that it refers to. */
  readonly files: readonly FileChange[];
}

/**
 * Encodes parsed certificates as PEM. The admin's file is not copied as it is, because it may also contain a private
 * key.
 */
const asPem = (certificates: readonly Certificate[]): string => certificates.map(({ pem }) => pem).join('');
const unlessEmpty = <T extends object>(value: T): T | undefined => (Object.keys(value).length > 0 ? value : undefined);

/**
 * True for a metadata file that expires soon or has expired. Some toolkits use validUntil to mean "fetch this again",
 * but a file is never fetched again, so the peer would expire unless ignoreValidUntil is set.
 */
const isShortLived = (metadata: GivenMetadata | undefined): boolean =>
  !metadata?.url && (metadata?.role.validUntil ?? Infinity) - Date.now() < EXPIRY_WARNING_MS;

/**
 * Builds the files for a new peer: its SamlMetadata object, copies of the files that it refers to and, for an SP, its
 * assertion template. Nothing is written yet. `options.role` is the peer's role, and `options.preset` holds a vendor's
 * documented settings.
 */
export async function buildNewPeer(options: NewPeerOptions, server: ServerSettings): Promise<NewPeer> {
  const { key, config, role, preset, acsUrl, logo } = options;
  const files: FileChange[] = [];
  /** Adds a file to the list to write, and returns its path relative to the configuration folder. */
  const addFile = (name: string, content: string | Buffer): string => {
    files.push({ file: join(config, name), content, mode: PUBLIC_FILE_MODE });
    return name;
  };
  const addCopy = (name: string, content: string | Buffer): string =>
    addFile(`${copiedFilesFolder(key)}/${name}`, content);

  const signers = options.signer ? await certificatesIn(options.signer) : [];
  const metadata = options.metadata ? await readGivenMetadata(options.metadata, options, signers, server) : undefined;
  const entityId = metadata?.entityId ?? options.entityId?.trim() ?? '';
  const certificates = await Promise.all((options.certificate ?? []).map(certificatesIn));
  const sourceProperties = metadata
    ? {
        url: metadata.url,
        file: metadata.url ? undefined : addCopy('metadata.xml', metadata.bytes),
        entityIds: [entityId],
      }
    : {
        entityId,
        assertionConsumerServiceUrl: acsUrl?.length === 1 ? acsUrl[0] : acsUrl,
        singleSignOnServiceUrl: options.ssoUrl,
        singleLogoutServiceUrl: options.sloUrl,
      };
  const { mayRequestOtherFormat, ...template } =
    role === 'sp' ? templateFor(options, metadata?.requirements) : { mayRequestOtherFormat: false };
  // A preset takes precedence over the metadata's wish for encryption. Signet turns encryption on here only for an SP
  // with an RSA encryption key.
  const shouldEncrypt =
    !preset &&
    metadata?.requirements?.wantsEncryption &&
    metadata.role.encryptionKeys.some(({ certificate }) => certificate.key.type === 'rsa');
  const presetName = preset?.hasSeveralProviders ? undefined : preset?.name;
  const peer = {
    type: 'SamlMetadata',
    key,
    displayName: options.name ?? presetName ?? (metadata?.role.displayName ? undefined : key),
    ...sourceProperties,
    // The validUntil of signed metadata is always honoured.
    ignoreValidUntil: isShortLived(metadata) && signers.length === 0 ? true : undefined,
    signerCertificateFile: signers.length > 0 ? addCopy('signer.pem', asPem(signers)) : undefined,
    certificateFiles: unlessEmpty(
      certificates.map((fileCertificates, index) => addCopy(`certificate-${index + 1}.pem`, asPem(fileCertificates))),
    ),
    logoFile: logo && addCopy(`logo${extname(logo)}`, await readBytes(logo)),
    relayState: options.relayState,
    loginUrl: options.loginUrl,
    templateId: role === 'sp' ? key : undefined,
    ignoreNameIdPolicy: mayRequestOtherFormat || undefined,
    attributes: role === 'idp' ? unlessEmpty(withAttributeFlags(preset?.attributes ?? [], options)) : undefined,
    accessRule: preset?.accessRule,
    trimValues: preset?.trimValues,
    overrides: unlessEmpty({
      ...preset?.overrides,
      ...preset?.overridesFor?.(options.endpoint),
      // `overridesWithKeys` applies only if there is metadata or a --certificate to supply the peer's signing keys.
      ...((metadata ?? certificates[0]) && preset?.overridesWithKeys),
      ...(shouldEncrypt && { encryptAssertions: true }),
    }),
  } as const;
  if (role === 'sp')
    addFile(`template-${key}.json`, objectFile({ type: 'SamlAssertionConstructionTemplate', key, ...template }));
  addFile(`peer-${key}.json`, objectFile(peer));
  return { entityId, metadata, files };
}
