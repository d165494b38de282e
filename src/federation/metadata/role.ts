import { FIX_FOR_MISSING_CERTIFICATE } from '../../security/cert-path/trust-engine.js';
import { readKeyValue } from '../../security/key-value.js';
import { asCertificate } from '../../security/x509/bare-key.js';
import { Certificate, type CertificateSummary, leafCertificates } from '../../security/x509/certificate.js';
import { quickSummary } from '../../security/x509/quick-summary.js';
import type { Attributes } from '../../util/attributes.js';
import { decodeBase64 } from '../../util/base64.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import {
  booleanAttribute,
  bytesOf,
  children,
  type Element,
  elementsAt,
  textOf,
  trimmedAttribute,
  trimmedText,
} from '../../xml/dom.js';
import { NAMESPACES } from '../../xml/namespaces.js';
import { readAlgorithms, readEncryptionMethods } from './declared-algorithms.js';
import type { EncryptionKey, RoleMetadata, Scope } from './model.js';
import { defaultFirst, readAttributeServices, readDiscoveryResponses, readServices } from './services.js';
import { readUiInfo } from './ui-info.js';
import { findCertificatesInAnyNamespace } from './xpath.js';

export interface RoleContext {
  readonly entity: Element;
  readonly validUntil: number | undefined;
  readonly entityAttributes: Attributes | undefined;
  /** A cache of parsed certificates, because the same one usually appears several times in an entity. */
  readonly certificateCache: Map<string, CertificateSummary | undefined>;
  readonly warn: (detail: string, fix?: string) => void;
}

const MAX_CHAIN_LENGTH = 10;
/**
 * The number of keys is limited because each may be tried on every message from the peer, and that CPU time delays the
 * logins of other peers.
 */
const MAX_KEYS = 32;

export const NO_SIGNING_CERTIFICATE =
  'The IdP has no usable signing certificate, so none of its logins can be verified.';

/** Parses an X509Certificate element. It can yield several certificates, because some peers paste in a PEM file. */
function parseCertificates(node: Element): Certificate[] {
  const text = textOf(node);
  if (!text.includes('-----BEGIN')) return [Certificate.parse(bytesOf(node, 'CERTIFICATE_MALFORMED'))];
  if (text.split('-----BEGIN').length > MAX_CHAIN_LENGTH + 1)
    throw new SignetError('CERTIFICATE_MALFORMED', 'It holds too many certificates.');
  return Certificate.parseFile(Buffer.from(text));
}

/**
 * Wraps a KeyDescriptor's bare KeyValue as a certificate, so that other code handles only certificates. It throws if
 * the descriptor has no usable KeyValue.
 */
function certificateFromKeyValue(descriptor: Element): CertificateSummary {
  const key = readKeyValue(children(descriptor, 'ds:KeyInfo'));
  if (key) return asCertificate(key).summary;
  const [misplaced] = findCertificatesInAnyNamespace(descriptor);
  throw new SignetError(
    'CERTIFICATE_MALFORMED',
    misplaced
      ? `Its X509Certificate is in the namespace ${misplaced.namespaceURI}, not ${NAMESPACES.ds}, or is misplaced.`
      : 'It has no X509Certificate, and no RSA or EC KeyValue.',
  );
}

/**
 * Returns one certificate for a KeyDescriptor. Of a chain it returns the leaf, so that the CAs above it are not trusted
 * too.
 */
function leafCertificateIn(nodes: readonly Element[], { warn }: RoleContext): CertificateSummary | undefined {
  // A single certificate is the usual case, and is summarized without a full parse if possible.
  const soleCertificateDer = nodes.length === 1 && nodes[0] && decodeBase64(textOf(nodes[0]));
  const summary = soleCertificateDer && quickSummary(soleCertificateDer);
  if (summary) return summary;
  const limitChainLength = ({ length }: readonly unknown[]): void => {
    if (length > MAX_CHAIN_LENGTH) throw new SignetError('CERTIFICATE_MALFORMED', `It holds ${length} certificates.`);
  };
  limitChainLength(nodes);
  const certificates = nodes.flatMap(parseCertificates);
  limitChainLength(certificates);
  const leaves = leafCertificates(
    certificates.filter((certificate, index) => certificates.findIndex((other) => other.equals(certificate)) === index),
  );
  if (leaves.length > 1)
    warn('A KeyDescriptor holds unrelated certificates, and only one is used. Each key needs its own KeyDescriptor.');
  return (leaves.find(({ summary }) => !summary.isCa) ?? leaves[0])?.summary;
}

function certificateOf(descriptor: Element, context: RoleContext): CertificateSummary | undefined {
  const nodes = elementsAt(descriptor, 'ds:KeyInfo', 'ds:X509Data', 'ds:X509Certificate');
  try {
    if (nodes.length === 0) return certificateFromKeyValue(descriptor);
    const text = nodes.map(textOf).join('\0');
    const summary = context.certificateCache.get(text) ?? leafCertificateIn(nodes, context);
    context.certificateCache.set(text, summary);
    return summary;
  } catch (thrown) {
    context.warn(`A KeyDescriptor is passed over. ${signetErrorOrRethrow(thrown).message}`);
    return undefined;
  }
}

function readKeys(role: Element, context: RoleContext): Pick<RoleMetadata, 'signingCertificates' | 'encryptionKeys'> {
  const signingCertificates: CertificateSummary[] = [];
  const encryptionKeys: EncryptionKey[] = [];
  const descriptors = children(role, 'md:KeyDescriptor');
  if (descriptors.length > MAX_KEYS)
    context.warn(`It has ${descriptors.length} KeyDescriptors, and only the first ${MAX_KEYS} are used.`);
  for (const descriptor of descriptors.slice(0, MAX_KEYS)) {
    const certificate = certificateOf(descriptor, context);
    if (!certificate) continue;
    const keyUse = trimmedAttribute(descriptor, 'use')?.toLowerCase();

    if (!keyUse || keyUse === 'signing') signingCertificates.push(certificate);
    if (!keyUse || keyUse === 'encryption') encryptionKeys.push({ certificate, ...readEncryptionMethods(descriptor) });
  }
  return { signingCertificates, encryptionKeys };
}

const readScopes = (role: Element, entity: Element): Scope[] =>
  [role, entity]
    .flatMap((node) => elementsAt(node, 'md:Extensions', 'shibmd:Scope'))
    .map((node) => ({
      text: trimmedText(node),
      isPattern: booleanAttribute(node, 'regexp') ?? false,
    }));

const unlessEmpty = <T>(list: T[]): T[] | undefined => (list.length > 0 ? list : undefined);

type RoleSpecificMetadata = Pick<RoleMetadata, 'ssoServices' | 'scopes'> & Partial<RoleMetadata>;

/** An SP without such a service is still usable if it has one for HTTP-Artifact or PAOS. */
export const NO_POST_CONSUMER = 'It has no AssertionConsumerService for HTTP-POST.';

function readSpParts(role: Element, { warn }: RoleContext): RoleSpecificMetadata {
  const nodes = defaultFirst(children(role, 'md:AssertionConsumerService'));
  const allServices = readServices(nodes, ['POST', 'Artifact', 'PAOS'], warn);
  // For an SP, the property `ssoServices` holds the HTTP-POST AssertionConsumerServices.
  const ssoServices = allServices.filter(({ binding }) => binding === 'POST');
  if (allServices.length === 0) throw new SignetError('METADATA_ENTITY_UNUSABLE', NO_POST_CONSUMER);
  if (ssoServices.length === 0) warn(`${NO_POST_CONSUMER} Only an IdP with enableArtifact or enableEcp can serve it.`);
  return {
    ssoServices,
    scopes: [],
    allAcsServices: allServices.length > ssoServices.length ? allServices : undefined,
    discoveryResponses: unlessEmpty(readDiscoveryResponses(role)),
    attributeServices: unlessEmpty(readAttributeServices(role)),
  };
}

function readIdpParts(role: Element, { warn, entity }: RoleContext): RoleSpecificMetadata {
  const allServices = readServices(
    defaultFirst(children(role, 'md:SingleSignOnService')),
    ['Redirect', 'POST', 'SOAP'],
    warn,
  );
  const ssoServices = allServices.filter(({ binding }) => binding !== 'SOAP');
  if (ssoServices.length === 0)
    warn('The IdP has no SingleSignOnService for HTTP-Redirect or HTTP-POST, so a login can begin only at the IdP.');
  return {
    ssoServices,
    scopes: readScopes(role, entity),
    ecpLocation: allServices.find(({ binding }) => binding === 'SOAP')?.location,
    artifactServices: unlessEmpty(readServices(children(role, 'md:ArtifactResolutionService'), ['SOAP'], warn)),
  };
}

export function readRole(role: Element, context: RoleContext): RoleMetadata {
  const { entity, validUntil, entityAttributes, warn } = context;
  const isSp = role.localName === 'SPSSODescriptor';
  const keys = readKeys(role, context);
  const services = (isSp ? readSpParts : readIdpParts)(role, context);
  if (!isSp && keys.signingCertificates.length === 0) warn(NO_SIGNING_CERTIFICATE, FIX_FOR_MISSING_CERTIFICATE);
  return {
    ...readUiInfo(role, entity),
    validUntil,
    ...keys,
    ...services,
    logoutServices: readServices(children(role, 'md:SingleLogoutService'), ['Redirect', 'POST', 'SOAP'], warn),
    entityAttributes,
    algorithms: readAlgorithms(role, entity),
    signsRequests: booleanAttribute(role, 'AuthnRequestsSigned') ?? false,
    wantsSignedRequests: booleanAttribute(role, 'WantAuthnRequestsSigned') ?? false,
    wantsSignedAssertions: booleanAttribute(role, 'WantAssertionsSigned') ?? false,
  };
}
