import { hash, type KeyObject, verify } from 'node:crypto';
import type { Node } from '@xmldom/xmldom';
import type { Limits } from '../base/limits.js';
import { SignetError } from '../errors.js';
import { identify } from '../pki/certificate.js';
import type { Trust, TrustedSigner } from '../pki/trust.js';
import { type Element, lineageOf, optionalChild } from '../xml/dom.js';
import type { DocumentKind } from '../xml/scan.js';
import { algorithmAt, keyOptions, type SignatureAlgorithm, SIGNATURES } from './algorithms.js';
import { type Canonicalization, canonicalize } from './canonicalize.js';
import { readSignature, type SignatureClaim } from './signature-profile.js';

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
    return `${this.algorithm} by ${identify(this.signer.certificate.summary)}, trusted by ${this.signer.basis}`;
  }
}
export type { Signed };

export interface VerifyOptions {
  readonly trust: Trust;
  readonly limits: Limits;
  readonly now: number;
  /** It may then have been signed before its wrapper was around it, or before the message was. */
  readonly wasEncrypted?: boolean;
}

const INCLUSIVE_FIX =
  'Use the exact bytes that were sent. An inclusive signature also breaks when its element is put into other XML: have the peer use exclusive canonicalisation.';

const CURVE_BYTES: Record<string, number> = { prime256v1: 32, secp384r1: 48, secp521r1: 66 };

/** Santuario 2.1 drops the zero bytes that both r and s begin with, which on P-521 is one signature in four. */
function atFullWidth(signature: Buffer, key: KeyObject): Buffer {
  const half = signature.length / 2;
  const missing = (CURVE_BYTES[key.asymmetricKeyDetails?.namedCurve ?? ''] ?? 0) - half;
  if (missing <= 0 || !Number.isInteger(half)) return signature;
  const zeros = Buffer.alloc(missing);
  return Buffer.concat([zeros, signature.subarray(0, half), zeros, signature.subarray(half)]);
}

function verifies(
  algorithm: SignatureAlgorithm,
  data: Buffer,
  signature: Buffer,
  key: KeyObject,
  der = false,
): boolean {
  const { key: keyType, hash: digest } = SIGNATURES[algorithm];
  if (key.asymmetricKeyType !== keyType) return false;
  try {
    if (der) return verify(digest, data, key, signature);
    return verify(digest, data, keyOptions(algorithm, key), atFullWidth(signature, key));
  } catch {
    // A signature of the wrong length throws.
    return false;
  }
}

/** The right key is the first suspect, but an inclusive SignedInfo also changes with the XML around it. */
function explaining({ signedInfoForm }: SignatureClaim, find: () => TrustedSigner): TrustedSigner {
  try {
    return find();
  } catch (thrown) {
    if (signedInfoForm.exclusive || !(thrown instanceof SignetError) || thrown.code !== 'SIGNATURE_INVALID')
      throw thrown;
    throw SignetError.from({ ...thrown.problem, fix: `Load the peer’s current metadata. ${INCLUSIVE_FIX}` });
  }
}

export const signatureOf = (parent: Element): Element | undefined =>
  optionalChild(parent, 'ds:Signature', 'SIGNATURE_MALFORMED');

/**
 * Verifies an element's own enveloped signature. An invalid one throws; only an absent one gives undefined.
 * The signature, which nothing signs, is removed from the tree, so verify an outer element before an inner one.
 */
export function verifyElement(
  element: Element,
  { trust, limits, now, wasEncrypted }: VerifyOptions,
  kind: DocumentKind = 'message',
): Signed | undefined {
  const signature = signatureOf(element);
  if (!signature) return undefined;
  const { legacy, blocked } = trust.rules;
  const claim = readSignature(signature, element, { kind, limits, legacy, blocked });
  const readings = (form: Canonicalization): Canonicalization[] => {
    if (!wasEncrypted || form.exclusive) return [form];
    const above = lineageOf(element).slice(1);
    return [[], above.slice(0, 1), above].map((leftOut) => ({ ...form, leftOut }));
  };
  const signedInfos = readings(claim.signedInfoForm).map((form) => Buffer.from(canonicalize(claim.signedInfo, form)));
  const signer = explaining(claim, () =>
    trust.signerOf(
      (key) => signedInfos.some((signedInfo) => verifies(claim.algorithm, signedInfo, claim.value, key)),
      claim.certificates,
      now,
    ),
  );

  element.removeChild(signature);
  const digests: Buffer[] = [];
  const isSigned = (form: Canonicalization): boolean => {
    digests.push(hash(claim.digestAlgorithm, canonicalize(element, form, claim.wholeDocument), 'buffer'));
    return digests.some((digest) => digest.equals(claim.digest));
  };
  if (!readings(claim.contentForm).some(isSigned)) {
    throw new SignetError(
      'DIGEST_MISMATCH',
      `The ${element.localName} was changed after it was signed: its digest differs.`,
      {
        expected: claim.digest.toString('base64'),
        received: digests[0]?.toString('base64'),
        fix: claim.contentForm.exclusive ? undefined : INCLUSIVE_FIX,
      },
    );
  }
  return new Signed(element, claim.algorithm, signer);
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
  { trust, now }: VerifyOptions,
): Signed {
  const algorithm = algorithmAt(SIGNATURES, algorithmUri, 'signature', trust.rules);
  // The binding does not say how to encode ECDSA. Java peers use DER, and the others XML Signature's form.
  const encodings = SIGNATURES[algorithm].key === 'ec' ? [false, true] : [false];
  const made = (key: KeyObject): boolean => encodings.some((der) => verifies(algorithm, signedBytes, value, key, der));
  return new Signed(root, algorithm, trust.signerOf(made, undefined, now));
}
