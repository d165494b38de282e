import { extname, join } from 'node:path';
import type { ServerSettings } from '../../config/model.js';
import { EXPIRY_WARNING_MS } from '../../config/peers/expiry.js';
import { Certificate } from '../../security/x509/certificate.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { readBytes } from '../../util/files.js';
import { type FileChange, PUBLIC_FILE } from '../edit.js';
import { objectFile } from '../layout.js';
import { type GivenMetadata, readGivenMetadata } from './metadata.js';
import type { NewPeerOptions } from './options.js';
import { templateFor, withAttributeFlags } from './template.js';

/** The folder into which a peer's files are copied, so that the configuration folder is self-contained. */
export const copiesFolder = (key: string): string => `peers/${key}`;

export interface NewPeer {
  readonly entityId: string;
  readonly metadata?: GivenMetadata;
  /** The files in the order to write them, so that none is written before a file that it refers to. */
  readonly files: readonly FileChange[];
}

async function certificatesIn(file: string): Promise<Certificate[]> {
  const bytes = await readBytes(file);
  try {
    return Certificate.parseFile(bytes);
  } catch (thrown) {
    const { problem } = signetErrorOrRethrow(thrown);
    throw SignetError.from({ ...problem, message: `${file}: ${problem.message}` });
  }
}

/** Only the certificates are copied, in case the file also contains a private key. */
const asPem = (certificates: readonly Certificate[]): string => certificates.map(({ pem }) => pem).join('');
const unlessEmpty = <T extends object>(value: T): T | undefined => (Object.keys(value).length > 0 ? value : undefined);

/** Some toolkits use a near validUntil to mean "fetch this again", which never happens to a file. */
const isShortLived = (metadata: GivenMetadata | undefined): boolean =>
  !metadata?.url && (metadata?.role.validUntil ?? Infinity) - Date.now() < EXPIRY_WARNING_MS;

/** Builds the files for a new peer: its SamlMetadata and, for an SP, its template. */
export async function filesFor(options: NewPeerOptions, server: ServerSettings): Promise<NewPeer> {
  const { key, config, role, preset, acsUrl, logo } = options;
  const files: FileChange[] = [];
  const write = (name: string, content: string | Buffer): string => {
    files.push({ file: join(config, name), content, mode: PUBLIC_FILE });
    return name;
  };
  const copy = (name: string, content: string | Buffer): string => write(`${copiesFolder(key)}/${name}`, content);

  const signers = options.signer ? await certificatesIn(options.signer) : [];
  const metadata = options.metadata ? await readGivenMetadata(options.metadata, options, signers, server) : undefined;
  const entityId = metadata?.entityId ?? options.entityId?.trim() ?? '';
  const certificates = await Promise.all((options.certificate ?? []).map(certificatesIn));
  const origin = metadata
    ? {
        url: metadata.url,
        file: metadata.url ? undefined : copy('metadata.xml', metadata.bytes),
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
  const encrypts =
    !preset &&
    metadata?.requirements?.wantsEncryption &&
    metadata.role.encryptionKeys.some(({ certificate }) => certificate.key.type === 'rsa');
  const peer = {
    type: 'SamlMetadata',
    key,
    displayName: options.name ?? preset?.name ?? (metadata?.role.displayName ? undefined : key),
    ...origin,
    ignoreValidUntil: isShortLived(metadata) && signers.length === 0 ? true : undefined,
    signerCertificateFile: signers.length > 0 ? copy('signer.pem', asPem(signers)) : undefined,
    certificateFiles: unlessEmpty(certificates.map((each, at) => copy(`certificate-${at + 1}.pem`, asPem(each)))),
    logoFile: logo && copy(`logo${extname(logo)}`, await readBytes(logo)),
    relayState: options.relayState,
    loginUrl: options.loginUrl,
    templateId: role === 'sp' ? key : undefined,
    ignoreNameIdPolicy: mayRequestOtherFormat || undefined,
    attributes: role === 'idp' ? unlessEmpty(withAttributeFlags(preset?.attributes ?? [], options)) : undefined,
    accessRule: preset?.accessRule,
    overrides: unlessEmpty({
      ...preset?.overrides,
      ...((metadata ?? certificates[0]) && preset?.overridesWithKeys),
      ...(encrypts && { encryptAssertions: true }),
    }),
  } as const;
  if (role === 'sp')
    write(`template-${key}.json`, objectFile({ type: 'SamlAssertionConstructionTemplate', key, ...template }));
  write(`peer-${key}.json`, objectFile(peer));
  return { entityId, metadata, files };
}
