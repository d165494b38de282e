import { hash } from 'node:crypto';
import { type Binding, BINDINGS } from '../../federation/metadata/model.js';
import {
  CIPHERS,
  DIGESTS,
  isBlocked,
  KEY_AGREEMENTS,
  KEY_TRANSPORTS,
  KEY_WRAPS,
  SIGNATURES,
} from '../../security/algorithms.js';
import { keyInfo, signElement } from '../../security/signing/sign.js';
import type { Certificate } from '../../security/x509/certificate.js';
import { type Content, element, serialize, unlessEmpty, type XmlAttributes, type XmlElement } from '../../xml/build.js';
import { NAMESPACES, type QName } from '../../xml/namespaces.js';
import type { LocalParty } from '../endpoint.js';
import { signerFor } from '../outbound/protection.js';
import {
  attributeServiceElements,
  entityAttributesElement,
  organizationAndContactElements,
  scopeElements,
  uiInfoElement,
} from './extensions.js';

/** Returns the URIs of the algorithms in `table` that are neither legacy nor blocked by the endpoint's settings. */
const acceptedAlgorithms = (
  { settings }: LocalParty,
  table: Record<string, { uri: string; legacy?: string }>,
): string[] =>
  Object.entries(table).flatMap(([name, { uri, legacy }]) =>
    (legacy ?? isBlocked(name, settings.blockedAlgorithms)) ? [] : uri,
  );

function keyDescriptors(party: LocalParty): Content {
  const { credentials, refuseUnsignedCbc } = party;
  // CBC ciphers are not advertised if the endpoint refuses CBC ciphertext that no signature covers.
  const ciphers = Object.fromEntries(Object.entries(CIPHERS).filter(([, { gcm }]) => gcm || !refuseUnsignedCbc));
  const methodsFor = ({ summary: { key } }: Certificate): Content =>
    acceptedAlgorithms(party, {
      ...ciphers,
      ...(key.type === 'ec' ? { ...KEY_WRAPS, ...KEY_AGREEMENTS } : KEY_TRANSPORTS),
    }).map((uri) => element('md:EncryptionMethod', { Algorithm: uri }));
  // When only a CA is published, Shibboleth's PKIX engine accepts only a signer whose common name is a KeyName in the
  // metadata.
  const signer = credentials.signing?.certificate;
  const keyNameFor = (certificate: Certificate): string | undefined =>
    certificate.summary.isCa && !signer?.equals(certificate) ? signer?.details.subject.commonName : undefined;
  return [
    credentials.publishedSigning.map((certificate) =>
      element('md:KeyDescriptor', { use: 'signing' }, keyInfo([certificate], keyNameFor(certificate))),
    ),
    credentials.publishedEncryption.map((certificate) =>
      element('md:KeyDescriptor', { use: 'encryption' }, keyInfo([certificate]), methodsFor(certificate)),
    ),
  ];
}

const service = (name: QName, binding: Binding, location: string, attributes: XmlAttributes = {}): XmlElement =>
  element(name, { Binding: BINDINGS[binding], Location: location, ...attributes });

const frontChannelServices = (name: QName, location: string): XmlElement[] => [
  service(name, 'Redirect', location),
  service(name, 'POST', location),
];

function roleDescriptor(
  party: LocalParty,
  name: QName,
  attributes: XmlAttributes,
  extensions: (XmlElement | false | undefined)[],
  ...body: Content[]
): XmlElement {
  const descriptorAttributes = { protocolSupportEnumeration: NAMESPACES.samlp, ...attributes };
  return element(name, descriptorAttributes, unlessEmpty('md:Extensions', ...extensions), keyDescriptors(party), body);
}

const formatsOf = ({ nameIdFormats }: LocalParty): Content =>
  nameIdFormats.map((format) => element('md:NameIDFormat', {}, format));

function logoutServices({ urls, settings }: LocalParty): Content {
  const name = 'md:SingleLogoutService';
  return [...frontChannelServices(name, urls.singleLogout), service(name, 'SOAP', urls.singleLogoutSoap)].map(
    (logoutService) =>
      settings.asyncLogout ? logoutService.with({ 'aslo:supportsAsynchronous': 'true' }) : logoutService,
  );
}

/**
 * Returns the URL to which a discovery service sends users back. An SP has one if it is configured with a discovery
 * service, or has `publish` settings, which describe it to a federation.
 */
export const discoveryResponseOf = ({ publish, discoveryUrl, urls }: LocalParty): string | undefined =>
  (publish ?? discoveryUrl) ? urls.login : undefined;

/** The index of each binding's AssertionConsumerService. It must never change, because an IdP may have old metadata. */
export const ACS_INDEXES: Partial<Record<Binding, string>> = { POST: '0', Artifact: '1', PAOS: '2' };

function spRole(party: LocalParty): Content {
  const { urls, settings, publish } = party;
  const flags = {
    AuthnRequestsSigned: String(settings.signRequestMessages),
    WantAssertionsSigned: String(settings.wantAssertionsSigned),
  };
  const returnUrl = discoveryResponseOf(party);
  const discovery =
    returnUrl !== undefined &&
    element('idpdisc:DiscoveryResponse', { Binding: NAMESPACES.idpdisc, Location: returnUrl, index: '0' });
  const consumers = party.responseBindings.map((binding) =>
    service('md:AssertionConsumerService', binding, urls.assertionConsumer, {
      index: ACS_INDEXES[binding],
      isDefault: binding === 'POST' ? 'true' : undefined,
    }),
  );
  const body = [
    logoutServices(party),
    formatsOf(party),
    consumers,
    publish && attributeServiceElements(publish, party.key),
  ];
  return roleDescriptor(party, 'md:SPSSODescriptor', flags, [publish && uiInfoElement(publish), discovery], body);
}

function idpRoles(party: LocalParty): Content {
  const { urls, settings, publish, responseBindings } = party;
  const wantsSigned = settings.wantRequestMessagesSigned || settings.signatureValidationPolicy === 'required';
  const formats = formatsOf(party);
  const scopes = publish ? scopeElements(publish) : [];
  return [
    roleDescriptor(
      party,
      'md:IDPSSODescriptor',
      { WantAuthnRequestsSigned: String(wantsSigned), errorURL: publish?.errorUrl },
      [...scopes, publish && uiInfoElement(publish)],
      responseBindings.includes('Artifact') &&
        service('md:ArtifactResolutionService', 'SOAP', urls.artifactResolution, { index: '0' }),
      logoutServices(party),
      formats,
      frontChannelServices('md:SingleSignOnService', urls.singleSignOn),
      responseBindings.includes('PAOS') && service('md:SingleSignOnService', 'SOAP', urls.ecp),
    ),
    roleDescriptor(
      party,
      'md:AuthnAuthorityDescriptor',
      {},
      [],
      service('md:AuthnQueryService', 'SOAP', urls.authnQuery),
      formats,
    ),
    party.publishAuthzService &&
      roleDescriptor(party, 'md:PDPDescriptor', {}, [], service('md:AuthzService', 'SOAP', urls.authzQuery), formats),
    roleDescriptor(
      party,
      'md:AttributeAuthorityDescriptor',
      {},
      scopes,
      service('md:AttributeService', 'SOAP', urls.attributeQuery),
      formats,
    ),
  ];
}

/**
 * Lists the digest and signature algorithms that the endpoint accepts. Without this list, Shibboleth signs with SHA-1.
 * With the list, it uses the first algorithm that suits its key.
 */
function algorithmSupport(party: LocalParty): XmlElement[] {
  const list = (name: QName, uris: string[]): XmlElement[] => uris.map((uri) => element(name, { Algorithm: uri }));
  return [
    ...list('alg:DigestMethod', acceptedAlgorithms(party, DIGESTS)),
    ...list('alg:SigningMethod', acceptedAlgorithms(party, SIGNATURES)),
  ];
}

export function unsignedMetadata(party: LocalParty, id?: string): XmlElement {
  const { publish } = party;
  return element(
    'md:EntityDescriptor',
    { ID: id, entityID: party.entityId, cacheDuration: 'PT1H' },
    unlessEmpty(
      'md:Extensions',
      publish && entityAttributesElement(publish),
      ...algorithmSupport(party),
      publish?.extensions?.content,
    ),
    party.role === 'sp' ? spRole(party) : idpRoles(party),
    publish && organizationAndContactElements(publish),
  );
}

interface PublishedMetadata {
  readonly xml: string;
  /** A digest of the content and the signer. It is the same on every node and after a restart. */
  readonly version: string;
}

async function makeMetadata(party: LocalParty): Promise<PublishedMetadata> {
  const { credentials, settings } = party;
  const signingInputs = [
    credentials.signing?.certificate.summary.fingerprint,
    settings.signatureAlgorithm,
    // This setting decides whether the signature's KeyInfo has the whole certificate chain.
    settings.imprintCertificates,
  ];
  const version = hash('sha256', serialize(unsignedMetadata(party)) + signingInputs.join()).slice(0, 40);
  const unsigned = unsignedMetadata(party, `_${version}`);
  // Metadata has no Issuer, so the signature goes at position 0, as the first child.
  const root = credentials.signing ? await signElement(unsigned, signerFor(party, settings), 0) : unsigned;
  return { xml: `${serialize(root)}\n`, version };
}

const cache = new WeakMap<LocalParty, PublishedMetadata>();

/**
 * Returns the endpoint's own SAML metadata. A failure is not cached, because an HSM may be unavailable only briefly.
 */
export async function publishedMetadata(party: LocalParty): Promise<PublishedMetadata> {
  const metadata = cache.get(party) ?? (await makeMetadata(party));
  cache.set(party, metadata);
  return metadata;
}
