import { createHash, hash, type KeyObject, verify } from 'node:crypto';
import type { Node } from '@xmldom/xmldom';
import type { Limits } from '../base/limits.js';
import { COST, verificationCost, type WorkBudget } from '../base/work-budget.js';
import { SignetError } from '../errors.js';
import { describeCertificate } from '../pki/certificate.js';
import { keyProperties } from '../pki/keys.js';
import type { TrustEngine, TrustedSigner } from '../pki/trust.js';
import { type Element, selfAndAncestors, optionalChild } from '../xml/dom.js';
import type { DocumentKind } from '../xml/scan.js';
import { requireAllowedAlgorithm, keyOptions, type SignatureAlgorithm, SIGNATURES } from './algorithms.js';
import { FragmentCanonicalizer } from './canonical-pieces.js';
import { type Canonicalization, canonicalize } from './canonicalize.js';
import { readSignature, type UnverifiedSignature } from './signature-profile.js';

/** An element that a trusted key signed. The class is not exported, so only this file can make one. */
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

  /** The same signature's word for a part of its element. */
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
  /** Absent for metadata, which is not verified during a request. */
  readonly budget?: WorkBudget;
  /** It may then have been signed before its wrapper was around it, or before the message was. */
  readonly wasEncrypted?: boolean;
}

const INCLUSIVE_FIX =
  'Use the exact bytes that were sent. An inclusive signature also breaks when its element is put into other XML: have the peer use exclusive canonicalisation.';

const CURVE_BYTES: Record<string, number> = { prime256v1: 32, secp384r1: 48, secp521r1: 66 };

/** Santuario 2.1 drops the zero bytes that both r and s begin with, which on P-521 is one signature in four. */
function padEcdsaSignature(signature: Buffer, key: KeyObject): Buffer {
  const half = signature.length / 2;
  const missing = (CURVE_BYTES[key.asymmetricKeyDetails?.namedCurve ?? ''] ?? 0) - half;
  if (missing <= 0 || !Number.isInteger(half)) return signature;
  const zeros = Buffer.alloc(missing);
  return Buffer.concat([zeros, signature.subarray(0, half), zeros, signature.subarray(half)]);
}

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
    // A signature of the wrong length throws.
    return false;
  }
}

/** The right key is the first suspect, but an inclusive SignedInfo also changes with the XML around it. */
function withInclusiveC14nHint({ signedInfoC14n }: UnverifiedSignature, find: () => TrustedSigner): TrustedSigner {
  try {
    return find();
  } catch (thrown) {
    if (signedInfoC14n.exclusive || !(thrown instanceof SignetError) || thrown.code !== 'SIGNATURE_INVALID')
      throw thrown;
    throw SignetError.from({ ...thrown.problem, fix: `Load the peer’s current metadata. ${INCLUSIVE_FIX}` });
  }
}

export const signatureOf = (parent: Element): Element | undefined =>
  optionalChild(parent, 'ds:Signature', 'SIGNATURE_MALFORMED');

/** The forms in which it may have been signed. */
function candidateCanonicalizations(
  element: Element,
  form: Canonicalization,
  { wasEncrypted }: VerifyOptions,
): Canonicalization[] {
  if (!wasEncrypted || form.exclusive) return [form];
  const ancestors = selfAndAncestors(element).slice(1);
  // Leaving out elements from which nothing is inherited gives the same bytes again.
  const hasInheritableAttributes = ({ attributes }: Element): boolean =>
    Array.from(attributes).some(({ name }) => name.startsWith('xml'));
  const more = [
    ancestors.slice(0, 1).some(hasInheritableAttributes) && ancestors.slice(0, 1),
    ancestors.slice(1).some(hasInheritableAttributes) && ancestors,
  ];
  return [[], ...more.filter((ignoredAncestors) => ignoredAncestors !== false)].map((ignoredAncestors) => ({
    ...form,
    ignoredAncestors,
  }));
}

/** The first half: a trusted key signed SignedInfo. The signature, which nothing signs, is then removed from the tree. */
function verifySignedInfo(
  element: Element,
  options: VerifyOptions,
  kind: DocumentKind,
): [UnverifiedSignature, TrustedSigner] | [] {
  const [signature, { trust, limits, now, budget }] = [signatureOf(element), options];
  if (!signature) return [];
  const { legacy, blocked } = trust.rules;
  const parsed = readSignature(signature, element, { kind, limits, legacy, blocked });
  const signedInfos = candidateCanonicalizations(element, parsed.signedInfoC14n, options).map((form) =>
    Buffer.from(canonicalize(parsed.signedInfo, form, false, budget)),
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

/** The second half: the content has the digest that SignedInfo states. */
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
      fix: parsed.contentC14n.exclusive ? undefined : INCLUSIVE_FIX,
    },
  );
}

/**
 * Verifies an element's own enveloped signature. An invalid one throws; only an absent one gives undefined.
 * It removes the signature, so verify an outer element before an inner one.
 */
export function verifyElement(
  element: Element,
  options: VerifyOptions,
  kind: DocumentKind = 'message',
): Signed | undefined {
  const [parsed, signer] = verifySignedInfo(element, options, kind);
  if (!parsed || !signer) return undefined;
  const digests: Buffer[] = [];
  for (const form of candidateCanonicalizations(element, parsed.contentC14n, options)) {
    digests.push(
      hash(parsed.digestAlgorithm, canonicalize(element, form, parsed.wholeDocument, options.budget), 'buffer'),
    );
    if (digests.at(-1)?.equals(parsed.digest)) break;
  }
  return verifyDigest(element, parsed, signer, digests);
}

export interface FragmentVerification {
  /** Each piece must be given to this, in order. */
  readonly fragments: FragmentCanonicalizer;
  /** Until it has returned, nothing in any piece is verified. */
  finish(): Signed;
}

/** The same for metadata that comes as a skeleton, and then piece by piece. */
export function verifyInFragments(
  root: Element,
  placeholder: string,
  options: VerifyOptions,
): FragmentVerification | undefined {
  const [parsed, signer] = verifySignedInfo(root, options, 'metadata');
  if (!parsed || !signer) return undefined;
  const [digest, { contentC14n, wholeDocument }] = [createHash(parsed.digestAlgorithm), parsed];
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

/** A Redirect binding's signature, over query bytes that hold the whole message. */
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
  // The binding does not say how to encode ECDSA. Java peers use DER, and the others XML Signature's form.
  const encodings = SIGNATURES[algorithm].key === 'ec' ? [false, true] : [false];
  const isSigningKey = (key: KeyObject): boolean =>
    encodings.some((isDer) => isValidSignature(algorithm, signedBytes, value, key, budget, isDer));
  return new Signed(root, algorithm, trust.findTrustedSigner(isSigningKey, undefined, now, budget));
}
