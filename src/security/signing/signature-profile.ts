import { SignetError, truncate } from '../../util/errors.js';
import { enforceLimit, type Limits } from '../../util/limits.js';
import {
  attribute,
  bytesOf,
  children,
  descendants,
  type Element,
  isNamed,
  optionalChild,
  requiredChild,
  textOf,
} from '../../xml/dom.js';
import type { QName } from '../../xml/namespaces.js';
import type { DocumentKind } from '../../xml/scan.js';
import {
  type AlgorithmPolicy,
  CANONICALIZATIONS,
  DIGESTS,
  ENVELOPED_SIGNATURE,
  requireAllowedAlgorithm,
  type SignatureAlgorithm,
  SIGNATURES,
} from '../algorithms.js';
import type { Hash } from '../keystore/private-key.js';
import type { Canonicalization } from './canonicalize.js';

/** The contents of a ds:Signature, none of which has been verified yet. */
export interface UnverifiedSignature {
  readonly signedInfo: Element;
  readonly signedInfoC14n: Canonicalization;
  readonly algorithm: SignatureAlgorithm;
  /** The decoded SignatureValue. */
  readonly value: Buffer;
  readonly contentC14n: Canonicalization;
  /** True if the Reference has an empty URI, and so covers the whole document. */
  readonly wholeDocument: boolean;
  readonly digestAlgorithm: Hash;
  readonly digest: Buffer;
  /** The certificates in KeyInfo, in base64. */
  readonly certificates: readonly string[];
}

export interface ProfileOptions extends AlgorithmPolicy {
  readonly kind: DocumentKind;
  readonly limits: Limits;
}

const MALFORMED = 'SIGNATURE_MALFORMED';
/**
 * A real SignedInfo has about ten elements. The size is bounded because it is canonicalised before the signature is
 * verified.
 */
const MAX_SIGNED_INFO_ELEMENTS = 32;
const MAX_SIGNED_INFO_NODES = 256;

function allowOnlyChildren(parent: Element, ...names: QName[]): void {
  const unexpected = children(parent).find((child) => !names.some((name) => isNamed(child, name)));
  if (!unexpected) return;
  throw new SignetError(MALFORMED, `${parent.localName} holds an unexpected ${unexpected.localName}.`, {
    fix: `Have the peer leave out the ${truncate(unexpected.localName ?? '', 40)}. SAML’s signatures have none there.`,
  });
}

function readCanonicalization(method: Element, { limits }: ProfileOptions): Canonicalization {
  const uri = attribute(method, 'Algorithm');
  const form = Object.values(CANONICALIZATIONS).find((candidate) => candidate.uri === uri);
  if (!form) {
    throw new SignetError(MALFORMED, `${method.localName} is neither exclusive nor inclusive canonicalisation.`, {
      expected: CANONICALIZATIONS.exclusive.uri,
      received: uri ?? 'none',
      fix: 'Have the peer use exclusive canonicalisation in its place.',
    });
  }
  allowOnlyChildren(method, 'ec:InclusiveNamespaces');
  const list = optionalChild(method, 'ec:InclusiveNamespaces', MALFORMED);
  const prefixes = (list && attribute(list, 'PrefixList'))?.split(/[ \t\r\n]+/).filter(Boolean) ?? [];
  enforceLimit(limits, 'attributesPerElement', prefixes.length);
  return { exclusive: form.exclusive, comments: form.comments, prefixes, version11: 'version11' in form };
}

/** Checks the Reference's transforms, and returns the canonicalisation that they apply to the signed content. */
function readTransforms(reference: Element, options: ProfileOptions): Canonicalization {
  const transforms = requiredChild(reference, 'ds:Transforms', MALFORMED);
  allowOnlyChildren(transforms, 'ds:Transform');
  const [enveloped, canonical, extra] = children(transforms);
  if (!enveloped || attribute(enveloped, 'Algorithm') !== ENVELOPED_SIGNATURE || extra) {
    throw new SignetError(
      MALFORMED,
      'The transforms are not the enveloped signature and then at most one canonicalisation.',
      {
        fix: 'Have the peer use the enveloped-signature transform, then exclusive canonicalisation, and no other.',
        received: children(transforms)
          .map((transform) => attribute(transform, 'Algorithm'))
          .join(', '),
      },
    );
  }
  allowOnlyChildren(enveloped);
  // Without a canonicalisation transform, XML Signature uses inclusive canonicalisation.
  const form = canonical ? readCanonicalization(canonical, options) : { exclusive: false, prefixes: [] };
  // A same-document reference drops comments before any transform sees them (XML Signature 4.4.3.3).
  return { ...form, comments: false };
}

/**
 * Returns false if the Reference points to the signed element's ID, and true if its URI is empty, which is allowed only
 * in metadata. It throws for any other URI.
 */
function refersToWholeDocument(reference: Element, signedElement: Element, kind: DocumentKind): boolean {
  const uri = attribute(reference, 'URI');
  const id = attribute(signedElement, 'ID');
  if (id && uri === `#${id}`) return false;
  if (uri === '' && kind === 'metadata') return true;
  throw new SignetError(
    // A URI that points elsewhere may be a signature wrapping attack. A missing or empty URI is only malformed.
    uri ? 'SIGNATURE_MISPLACED' : MALFORMED,
    `The signature in ${signedElement.localName} does not refer to that element’s ID.`,
    {
      expected: `#${id ?? ''}`,
      received: uri ?? 'no URI',
      fix: uri
        ? undefined
        : `Have the peer set its Reference’s URI to "#" and the ID of the ${signedElement.localName}.`,
    },
  );
}

function readCertificates(signature: Element, limits: Limits): string[] {
  const info = optionalChild(signature, 'ds:KeyInfo', MALFORMED);
  const found = info ? children(info, 'ds:X509Data').flatMap((data) => children(data, 'ds:X509Certificate')) : [];
  enforceLimit(limits, 'keyInfoCertificates', found.length);
  return found.map((node) => textOf(node).replace(/-----(?:BEGIN|END) CERTIFICATE-----/g, ''));
}

/** Parses a signature, and accepts only the narrow profile of XML Signature that SAML core section 5.4 defines. */
export function readSignature(
  signature: Element,
  signedElement: Element,
  options: ProfileOptions,
): UnverifiedSignature {
  allowOnlyChildren(signature, 'ds:SignedInfo', 'ds:SignatureValue', 'ds:KeyInfo');
  const certificates = readCertificates(signature, options.limits);
  const signedInfo = requiredChild(signature, 'ds:SignedInfo', MALFORMED);
  allowOnlyChildren(signedInfo, 'ds:CanonicalizationMethod', 'ds:SignatureMethod', 'ds:Reference');
  const elements = descendants(signedInfo);
  // This count includes comments and text nodes, which also take time to canonicalise.
  const nodeCount = elements.reduce((sum, { childNodes }) => sum + childNodes.length, 0);
  if (elements.length > MAX_SIGNED_INFO_ELEMENTS || nodeCount > MAX_SIGNED_INFO_NODES)
    throw new SignetError(MALFORMED, 'SignedInfo holds too many elements, comments or pieces of text.');
  const reference = requiredChild(signedInfo, 'ds:Reference', MALFORMED);
  allowOnlyChildren(reference, 'ds:Transforms', 'ds:DigestMethod', 'ds:DigestValue');
  const algorithmOf = (parent: Element, name: QName): string | undefined =>
    attribute(requiredChild(parent, name, MALFORMED), 'Algorithm');
  return {
    signedInfo,
    signedInfoC14n: readCanonicalization(requiredChild(signedInfo, 'ds:CanonicalizationMethod', MALFORMED), options),
    algorithm: requireAllowedAlgorithm(SIGNATURES, algorithmOf(signedInfo, 'ds:SignatureMethod'), 'signature', options),
    value: bytesOf(requiredChild(signature, 'ds:SignatureValue', MALFORMED), MALFORMED),
    wholeDocument: refersToWholeDocument(reference, signedElement, options.kind),
    contentC14n: readTransforms(reference, options),
    digestAlgorithm: requireAllowedAlgorithm(DIGESTS, algorithmOf(reference, 'ds:DigestMethod'), 'digest', options),
    digest: bytesOf(requiredChild(reference, 'ds:DigestValue', MALFORMED), MALFORMED),
    certificates,
  };
}
