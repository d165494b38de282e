import { hash } from 'node:crypto';
import {
  type Content,
  element,
  prepareForSigning,
  reusable,
  type Serialized,
  toSerialized,
  type XmlElement,
} from '../../xml/build.js';
import { CANONICALIZATIONS, DIGESTS, ENVELOPED_SIGNATURE, type SignatureAlgorithm, SIGNATURES } from '../algorithms.js';
import type { Hash, PrivateKey } from '../keystore/private-key.js';
import type { Certificate } from '../x509/certificate.js';

export interface Signer {
  readonly key: PrivateKey;
  readonly algorithm: SignatureAlgorithm;
  /** The digest algorithm for the signed content. The default is the signature algorithm's hash. */
  readonly digest?: Hash;
  /** The ds:KeyInfo element that is added to each XML signature. */
  readonly keyInfo: Content;
}

export function keyInfo(certificates: readonly Certificate[], keyName?: string): XmlElement {
  const data = certificates.map(({ summary }) => element('ds:X509Certificate', {}, summary.base64));
  return element('ds:KeyInfo', {}, keyName && element('ds:KeyName', {}, keyName), element('ds:X509Data', {}, data));
}

/** Signs a text, and returns the signature in base64. */
export async function signText(text: string, { key, algorithm }: Signer): Promise<string> {
  const scheme = { hash: SIGNATURES[algorithm].hash, isPss: algorithm === 'RSA_PSS_SHA256' };
  return (await key.sign(Buffer.from(text), scheme)).toString('base64');
}

const EXCLUSIVE_C14N_ATTRIBUTES = { Algorithm: CANONICALIZATIONS.exclusive.uri };
const CANONICALIZATION = reusable(element('ds:CanonicalizationMethod', EXCLUSIVE_C14N_ATTRIBUTES));
const transforms = (inclusiveNamespaces?: XmlElement): Content =>
  reusable(
    element(
      'ds:Transforms',
      {},
      element('ds:Transform', { Algorithm: ENVELOPED_SIGNATURE }),
      element('ds:Transform', EXCLUSIVE_C14N_ATTRIBUTES, inclusiveNamespaces),
    ),
  );
const TRANSFORMS = transforms();
/**
 * The transforms for content that has an attribute such as `xsi:type="xs:string"`. Exclusive canonicalisation ignores a
 * prefix inside an attribute value, so the signature covers the declaration of `xs` only if the PrefixList names it.
 */
const TRANSFORMS_WITH_TYPES = transforms(element('ec:InclusiveNamespaces', { PrefixList: 'xs' }));

/**
 * Adds an enveloped signature as the child at index `position`. The default of 1 puts it after a message's Issuer.
 * Metadata needs 0, because its signature comes first.
 */
export async function signElement(root: XmlElement, signer: Signer, position = 1): Promise<Serialized> {
  const { uri } = SIGNATURES[signer.algorithm];
  const digest = signer.digest ?? SIGNATURES[signer.algorithm].hash;
  const unsigned = prepareForSigning(root, position);
  const signedInfo = element(
    'ds:SignedInfo',
    {},
    CANONICALIZATION,
    element('ds:SignatureMethod', { Algorithm: uri }),
    element(
      'ds:Reference',
      { URI: `#${root.attributes.ID}` },
      unsigned.hasTypes ? TRANSFORMS_WITH_TYPES : TRANSFORMS,
      element('ds:DigestMethod', { Algorithm: DIGESTS[digest].uri }),
      element('ds:DigestValue', {}, hash(digest, unsigned.canonical, 'base64')),
    ),
  );
  const value = await signText(toSerialized(signedInfo).text, signer);
  return unsigned.insert(
    element('ds:Signature', {}, signedInfo, element('ds:SignatureValue', {}, value), signer.keyInfo),
  );
}
