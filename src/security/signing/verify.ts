import { createHash, hash, type KeyObject, verify } from 'node:crypto';
import type { Node } from '@xmldom/xmldom';
import { SignetError } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import { COST, verificationCost, type WorkBudget } from '../../util/work-budget.js';
import { type Element, optionalChild, selfAndAncestors } from '../../xml/dom.js';
import type { DocumentKind } from '../../xml/scan.js';
import { keyOptions, requireAllowedAlgorithm, type SignatureAlgorithm, SIGNATURES } from '../algorithms.js';
import type { TrustedSigner, TrustEngine } from '../cert-path/trust-engine.js';
import { describeCertificate } from '../x509/certificate.js';
import { keyProperties } from '../x509/keys.js';
import { type Canonicalization, canonicalize } from './canonicalize.js';
import { FragmentCanonicalizer } from './large-document/fragments.js';
import { readSignature, type UnverifiedSignature } from './signature-profile.js';

/** An element that a trusted key signed. The class is exported only as a type, so only this file can create one. */
class Signed {
  readonly #element: Element;

  constructor(
    element: Element,
    readonly algorithm: SignatureAlgorithm,
    readonly signer: TrustedSigner,
  ) {
    this.#element = element;
  }

  get element(): Element {
    return this.#element;
  }

  /** Returns a descendant of the element as `Signed`, because the same signature covers it. */
  narrowedTo(part: Element): Signed {
    for (let node: Node | null = part; node; node = node.parentNode) {
      if (node === this.#element) return new Signed(part, this.algorithm, this.signer);
    }
    throw new Error(`${part.localName} is outside the signed element.`);
  }

  describe(): string {
    return `${this.algorithm} by ${describeCertificate(this.signer.certificate.summary)}, trusted by ${this.signer.basis}`;
  }
}
export type { Signed };

export interface VerifyOptions {
  readonly trust: TrustEngine;
  readonly limits: Limits;
  readonly now: number;
  /** The request's work budget. Metadata has none, because it is not verified during a request. */
  readonly budget?: WorkBudget;
  /**
   * True for a decrypted element, which may have been signed before it was placed in its parent (such as
   * EncryptedAssertion) or in the message.
   */
  readonly wasEncrypted?: boolean;
}

const INCLUSIVE_C14N_ADVICE =
  'Use the exact bytes that were sent. An inclusive signature also breaks when its element is put into other XML: have the peer use exclusive canonicalisation.';

/** The length of each of r and s in an ECDSA signature, by curve. */
const CURVE_BYTES: Record<string, number> = { prime256v1: 32, secp384r1: 48, secp521r1: 66 };

/**
 * Restores the leading zero bytes that Apache Santuario 2.1 drops from an ECDSA signature when both of its numbers, r
 * and s, start with them. On P-521 that is one signature in four.
 */
function padEcdsaSignature(signature: Buffer, key: KeyObject): Buffer {
  const halfLength = signature.length / 2;
  // An RSA key has no curve, so `missingBytes` is negative and the signature is returned unchanged.
  const missingBytes = (CURVE_BYTES[key.asymmetricKeyDetails?.namedCurve ?? ''] ?? 0) - halfLength;
  if (missingBytes <= 0 || !Number.isInteger(halfLength)) return signature;
  const zeros = Buffer.alloc(missingBytes);
  return Buffer.concat([zeros, signature.subarray(0, halfLength), zeros, signature.subarray(halfLength)]);
}

/** `isDer` says that an ECDSA signature is encoded in DER, and not as r followed by s as in XML Signature. */
function isValidSignature(
  algorithm: SignatureAlgorithm,
  data: Buffer,
  signature: Buffer,
  key: KeyObject,
  budget: WorkBudget | undefined,
  isDer = false,
): boolean {
  const { key: keyType, hash: digest } = SIGNATURES[algorithm];
  if (key.asymmetricKeyType !== keyType) return false;
  budget?.spend(verificationCost(keyProperties(key)) + data.length * COST.hashedCharacter, 'verifying signatures');
  try {
    if (isDer) return verify(digest, data, key, signature);
    return verify(digest, data, keyOptions(algorithm, key), padEcdsaSignature(signature, key));
  } catch {
    // Node throws on a signature of the wrong length.
    return false;
  }
}

/**
 * Runs `findSigner`, and adds advice to its error if the signature is invalid and uses inclusive canonicalisation. A
 * wrong key is the likeliest cause, but the surrounding XML can also break such a signature.
 */
function withInclusiveC14nHint(
  { signedInfoC14n }: UnverifiedSignature,
  findSigner: () => TrustedSigner,
): TrustedSigner {
  try {
    return findSigner();
  } catch (thrown) {
    if (signedInfoC14n.exclusive || !(thrown instanceof SignetError) || thrown.code !== 'SIGNATURE_INVALID')
      throw thrown;
    throw SignetError.from({ ...thrown.problem, fix: `Load the peer’s current metadata. ${INCLUSIVE_C14N_ADVICE}` });
  }
}

export const signatureOf = (parent: Element): Element | undefined =>
  optionalChild(parent, 'ds:Signature', 'SIGNATURE_MALFORMED');

/**
 * Returns the canonicalisations to try. Inclusive canonicalisation copies namespaces and xml:* attributes from an
 * element's ancestors. The sender may have signed a decrypted element before it had its present ancestors, so several
 * candidates are needed for such an element.
 */
function candidateCanonicalizations(
  element: Element,
  c14n: Canonicalization,
  { wasEncrypted }: VerifyOptions,
): Canonicalization[] {
  if (!wasEncrypted || c14n.exclusive) return [c14n];
  const ancestors = selfAndAncestors(element).slice(1);
  // The first candidate inherits from all ancestors, the second ignores the parent, and the third ignores all
  // ancestors. The second is skipped if the parent has no xmlns or xml:* attributes, and the third is skipped if the
  // other ancestors have none, because each would then give the same bytes as an earlier candidate.
  const hasInheritableAttributes = ({ attributes }: Element): boolean =>
    Array.from(attributes).some(({ name }) => name.startsWith('xml'));
  const alternatives = [
    ancestors.slice(0, 1).some(hasInheritableAttributes) && ancestors.slice(0, 1),
    ancestors.slice(1).some(hasInheritableAttributes) && ancestors,
  ];
  return [[], ...alternatives.filter((ignoredAncestors) => ignoredAncestors !== false)].map((ignoredAncestors) => ({
    ...c14n,
    ignoredAncestors,
  }));
}

/**
 * Step 1 of verification: checks that a trusted key signed SignedInfo. It then removes the Signature element from the
 * tree (the enveloped-signature transform). It returns an empty array if the element has no signature.
 */
function verifySignedInfo(
  element: Element,
  options: VerifyOptions,
  kind: DocumentKind,
): [UnverifiedSignature, TrustedSigner] | [] {
  const signature = signatureOf(element);
  const { trust, limits, now, budget } = options;
  if (!signature) return [];
  const { legacy, blocked } = trust.rules;
  const parsed = readSignature(signature, element, { kind, limits, legacy, blocked });
  const signedInfos = candidateCanonicalizations(element, parsed.signedInfoC14n, options).map((c14n) =>
    Buffer.from(canonicalize(parsed.signedInfo, c14n, false, budget)),
  );
  const signer = withInclusiveC14nHint(parsed, () =>
    trust.findTrustedSigner(
      (key) =>
        signedInfos.some((signedInfo) => isValidSignature(parsed.algorithm, signedInfo, parsed.value, key, budget)),
      parsed.certificates,
      now,
      budget,
    ),
  );
  element.removeChild(signature);
  return [parsed, signer];
}

/**
 * Step 2 of verification: checks that the content has the digest that SignedInfo states. `digests` has one digest for
 * each canonicalisation that was tried, and one match is enough.
 */
function verifyDigest(
  element: Element,
  parsed: UnverifiedSignature,
  signer: TrustedSigner,
  digests: readonly Buffer[],
): Signed {
  if (digests.some((digest) => digest.equals(parsed.digest))) return new Signed(element, parsed.algorithm, signer);
  throw new SignetError(
    'DIGEST_MISMATCH',
    `The ${element.localName} was changed after it was signed: its digest differs.`,
    {
      expected: parsed.digest.toString('base64'),
      received: digests[0]?.toString('base64'),
      fix: parsed.contentC14n.exclusive ? undefined : INCLUSIVE_C14N_ADVICE,
    },
  );
}

/**
 * Verifies an element's own enveloped signature. It throws if the signature is invalid, and returns undefined only if
 * there is none. It removes the signature, so verify an outer element before an inner one.
 */
export function verifyElement(
  element: Element,
  options: VerifyOptions,
  kind: DocumentKind = 'message',
): Signed | undefined {
  const [parsed, signer] = verifySignedInfo(element, options, kind);
  if (!parsed || !signer) return undefined;
  const digests: Buffer[] = [];
  for (const c14n of candidateCanonicalizations(element, parsed.contentC14n, options)) {
    digests.push(
      hash(parsed.digestAlgorithm, canonicalize(element, c14n, parsed.wholeDocument, options.budget), 'buffer'),
    );
    if (digests.at(-1)?.equals(parsed.digest)) break;
  }
  return verifyDigest(element, parsed, signer, digests);
}

export interface FragmentVerification {
  /** Pass every fragment to this canonicaliser, in document order. */
  readonly fragments: FragmentCanonicalizer;
  /** Checks the digest. No fragment may be trusted until this has returned. */
  finish(): Signed;
}

/**
 * Like `verifyElement`, for a large metadata document whose EntityDescriptors (the fragments) are parsed one at a time.
 * In `root`, each fragment has been replaced by a processing instruction whose name is `placeholder`.
 */
export function verifyInFragments(
  root: Element,
  placeholder: string,
  options: VerifyOptions,
): FragmentVerification | undefined {
  const [parsed, signer] = verifySignedInfo(root, options, 'metadata');
  if (!parsed || !signer) return undefined;
  const digest = createHash(parsed.digestAlgorithm);
  const { contentC14n, wholeDocument } = parsed;
  const fragments = new FragmentCanonicalizer(
    { root, placeholder, wholeDocument },
    contentC14n,
    options.limits,
    (text) => digest.update(text),
  );
  return {
    fragments,
    finish: () => verifyDigest(root, parsed, signer, [digest.digest()]),
  };
}

/** The signature of the HTTP-Redirect binding. It covers the query string, which contains the whole message. */
export interface DetachedSignature {
  readonly algorithmUri: string;
  readonly signedBytes: Buffer;
  readonly value: Buffer;
}

export function verifyDetached(
  root: Element,
  { algorithmUri, signedBytes, value }: DetachedSignature,
  { trust, now, budget }: VerifyOptions,
): Signed {
  const algorithm = requireAllowedAlgorithm(SIGNATURES, algorithmUri, 'signature', trust.rules);
  // The binding does not say how to encode ECDSA. Java peers use DER, and other peers use XML Signature's encoding.
  const isDerChoices = SIGNATURES[algorithm].key === 'ec' ? [false, true] : [false];
  const isSigningKey = (key: KeyObject): boolean =>
    isDerChoices.some((isDer) => isValidSignature(algorithm, signedBytes, value, key, budget, isDer));
  // The binding carries no certificates, so `undefined` is passed in place of those from KeyInfo.
  return new Signed(root, algorithm, trust.findTrustedSigner(isSigningKey, undefined, now, budget));
}
