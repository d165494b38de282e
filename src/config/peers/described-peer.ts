import {
  type MetadataDocument,
  type RoleMetadata,
  type Service,
  withEachRole,
} from '../../federation/metadata/model.js';
import { NO_SIGNING_CERTIFICATE } from '../../federation/metadata/role.js';
import { type CertificateSummary, leafCertificates } from '../../security/x509/certificate.js';
import { dataUrlOf } from '../../util/images.js';
import type { FileOrContent } from '../../util/schema.js';
import type { Declared } from '../reading/catalog.js';
import type { JsonPath } from '../reading/json-file.js';
import type { Loader } from '../reading/loader.js';

type DeclaredPeer = Declared<'SamlMetadata'>;

/** The keys that the admin configures, which replace any in the metadata. */
export type ConfiguredKeys = Partial<Pick<RoleMetadata, 'signingCertificates' | 'encryptionKeys'>>;

const URL_PROPERTIES = ['assertionConsumerServiceUrl', 'singleSignOnServiceUrl', 'singleLogoutServiceUrl'] as const;

/**
 * Loads the certificates that the admin configured for a peer. Only the leaf of a chain is used, as in a KeyDescriptor,
 * so that the CAs above it are not trusted too.
 */
export async function loadConfiguredKeys(declared: DeclaredPeer, loader: Loader): Promise<ConfiguredKeys> {
  const { certificateFiles, encryptionCertificateFile } = declared.value;
  const readLeaves = async (path: JsonPath, file: FileOrContent): Promise<CertificateSummary[]> =>
    leafCertificates((await loader.certificates(declared, path, file)) ?? []).map(({ summary }) => summary);
  const signing = await Promise.all(
    (certificateFiles ?? []).map((file, index) => readLeaves(['certificateFiles', index], file)),
  );
  const encryptionCertificates =
    encryptionCertificateFile && (await readLeaves(['encryptionCertificateFile'], encryptionCertificateFile));
  return {
    ...(certificateFiles && { signingCertificates: signing.flat() }),
    ...(encryptionCertificates && {
      encryptionKeys: encryptionCertificates.map((certificate) => ({ certificate, methods: [] })),
    }),
  };
}

/**
 * Replaces a document's keys with the configured ones, if there are any. Configured keys are meant for a single entity.
 * If the document has several, they all get no keys instead, because the holder of one key could otherwise sign as any
 * of them.
 */
export function withConfiguredKeys(document: MetadataDocument, keys: ConfiguredKeys): MetadataDocument {
  if (!keys.signingCertificates && !keys.encryptionKeys) return document;
  const appliedKeys = document.entities.length > 1 ? { signingCertificates: [], encryptionKeys: [] } : keys;
  return {
    ...withEachRole(document, appliedKeys),
    // A warning that the metadata has no signing certificate no longer applies once the admin has configured one.
    warnings: document.warnings.filter(
      ({ message }) => !(keys.signingCertificates && message.endsWith(NO_SIGNING_CERTIFICATE)),
    ),
  };
}

export async function loadLogo(declared: DeclaredPeer, loader: Loader): Promise<string | undefined> {
  const { logoFile } = declared.value;
  return logoFile && loader.file(declared, ['logoFile'], logoFile, 'logo', dataUrlOf);
}

/**
 * Checks the properties that describe a peer without metadata. Setting `entityId` declares such a peer. It must have
 * service URLs, and a peer with metadata must not.
 */
export function checkConfiguredUrls(declared: DeclaredPeer, { findings }: Loader): void {
  // The raw JSON is used, because an invalid value has already been reported and removed from `value`.
  const written = declared.json.read() as Partial<DeclaredPeer['value']>;
  const { entityId, assertionConsumerServiceUrl: acs, singleSignOnServiceUrl: sso, certificateFiles } = written;
  const conflict = (property: string, detail: string, fix: string): undefined =>
    declared.error(findings, [property], 'CONFIG_CONFLICT', detail, { fix });
  if (entityId === undefined) {
    for (const property of URL_PROPERTIES.filter((name) => declared.value[name] !== undefined))
      conflict(property, `${property} is for a peer without metadata.`, 'Remove it, or describe the peer by entityId.');
  } else if ((acs === undefined) === (sso === undefined)) {
    conflict(
      sso ? 'singleSignOnServiceUrl' : 'entityId',
      `A peer without metadata needs assertionConsumerServiceUrl or singleSignOnServiceUrl, but has ${sso ? 'both' : 'neither'}.`,
      'Give assertionConsumerServiceUrl for an application, or singleSignOnServiceUrl for an identity provider.',
    );
  } else if (sso && !certificateFiles) {
    conflict(
      'entityId',
      'An IdP without a certificate could log nobody in.',
      'Name its certificate in certificateFiles.',
    );
  }
  for (const property of entityId === undefined
    ? []
    : (['entityIds', 'signerCertificateFile', 'maxValidityDays'] as const)) {
    if (declared.value[property])
      conflict(property, `${property} is for metadata, and this peer has none.`, 'Remove it.');
  }
}

/**
 * Builds the metadata for a peer that the admin described by its URLs. The SSO and logout URLs are listed for both
 * HTTP-Redirect and HTTP-POST, and `requestBinding` later chooses between them.
 */
export function documentFromSettings({ value }: DeclaredPeer, entityId: string): MetadataDocument | undefined {
  const browserServices = (location: string | undefined): Service[] =>
    location ? (['Redirect', 'POST'] as const).map((binding) => ({ binding, location })) : [];
  const acsUrls = [value.assertionConsumerServiceUrl ?? []].flat();
  // A peer needs either ACS URLs or an SSO URL. `checkConfiguredUrls` reports one that has both or neither.
  if (acsUrls.length > 0 === Boolean(value.singleSignOnServiceUrl)) return undefined;
  const role: RoleMetadata = {
    signingCertificates: [],
    encryptionKeys: [],
    ssoServices: [
      ...acsUrls.map((location, index): Service => ({ binding: 'POST', location, index })),
      ...browserServices(value.singleSignOnServiceUrl),
    ],
    logoutServices: browserServices(value.singleLogoutServiceUrl),
    scopes: [],
    signsRequests: false,
    wantsSignedRequests: false,
    wantsSignedAssertions: false,
    // Without configured certificates, the peer might still sign with a key that Signet does not know.
    keysUnknown: !value.certificateFiles,
  };
  return { entities: [{ entityId, [acsUrls.length > 0 ? 'sp' : 'idp']: role }], isAggregate: false, warnings: [] };
}
