import {
  createCipheriv,
  createDecipheriv,
  diffieHellman,
  generateKeyPairSync,
  hash,
  type KeyObject,
} from 'node:crypto';
import { SignetError } from '../../util/errors.js';
import { element, type XmlElement } from '../../xml/build.js';
import { attribute, type Element, requiredChild, trimmedAttribute } from '../../xml/dom.js';
import {
  type AlgorithmPolicy,
  DIGESTS,
  KEY_AGREEMENTS,
  KEY_DERIVATIONS,
  KEY_WRAPS,
  type KeyWrap,
  requireAllowedAlgorithm,
} from '../algorithms.js';
import { ecKeyValue } from '../key-value.js';
import type { Credential, Hash } from '../keystore/private-key.js';
import { keyInfo } from '../signing/sign.js';
import { isBareKey } from '../x509/bare-key.js';
import type { Certificate } from '../x509/certificate.js';
import { ecPointOf, isSupportedKey, keyProperties, LEGACY_ALGORITHMS } from '../x509/keys.js';

// This file implements ECDH-ES with ConcatKDF and AES key wrap (XML Encryption 1.1, sections 5.6.4, 5.4.1 and 5.7.2).
// The sender's ephemeral key and the recipient's key give a shared secret. ConcatKDF derives a wrapping key from that
// secret, and the wrapping key encrypts the content key, which encrypts the XML.

/** A content key that is wrapped with a key derived from ECDH with the sender's ephemeral key. */
export interface AgreedKey {
  readonly transport: 'ECDH_ES';
  readonly wrap: KeyWrap;
  readonly digest: Hash;
  readonly otherInfo: Buffer;
  /** The sender's ephemeral public key. */
  readonly originatorKey: KeyObject;
  readonly ciphertext: Buffer;
}

const ERROR_CODE = 'DECRYPTION_FAILED';
/** The attributes of ConcatKDFParams that are concatenated, in this order, to form the KDF's OtherInfo. */
const OTHER_INFO_PARTS = ['AlgorithmID', 'PartyUInfo', 'PartyVInfo', 'SuppPubInfo', 'SuppPrivInfo'];
const MAX_INFO_LENGTH = 8192;
/** AES key wrap's default initial value (RFC 3394 section 2.2.3.1). */
const WRAP_IV = Buffer.alloc(8, 0xa6);

function concatKdf(
  secret: Buffer,
  { digest, otherInfo, wrap }: Pick<AgreedKey, 'digest' | 'otherInfo' | 'wrap'>,
): Buffer {
  // Two blocks are always enough, even with the shortest hash and the longest key.
  const blocks = [1, 2].map((counter) =>
    hash(digest, Buffer.concat([Buffer.of(0, 0, 0, counter), secret, otherInfo]), 'buffer'),
  );
  return Buffer.concat(blocks, KEY_WRAPS[wrap].keyBytes);
}

/**
 * Reads one attribute of ConcatKDFParams, which is a bit string in hexadecimal. Its first byte gives the number of
 * padding bits. That byte must be zero, and is left out of the result.
 */
function readKdfParameter(parameters: Element, name: string): Buffer {
  const hex = trimmedAttribute(parameters, name) ?? '';
  if (hex.length <= MAX_INFO_LENGTH && /^(00([\da-f]{2})*)?$/i.test(hex)) return Buffer.from(hex, 'hex').subarray(1);
  throw new SignetError(ERROR_CODE, `ConcatKDF’s ${name} is not a string of whole bytes, in hexadecimal after "00".`);
}

/** Reads the sender’s key from an OriginatorKeyInfo. */
export type KeyReader = (info: Element) => KeyObject | undefined;

export function readAgreement(
  encryptedKey: Element,
  method: Element,
  ciphertext: Buffer,
  policy: AlgorithmPolicy,
  readKey: KeyReader,
): AgreedKey {
  const algorithmOf = (node: Element): string | undefined => attribute(node, 'Algorithm');
  const wrap = requireAllowedAlgorithm(KEY_WRAPS, algorithmOf(method), 'key wrap', policy);
  const agreement = requiredChild(
    requiredChild(encryptedKey, 'ds:KeyInfo', ERROR_CODE),
    'xenc:AgreementMethod',
    ERROR_CODE,
  );
  const transport = requireAllowedAlgorithm(KEY_AGREEMENTS, algorithmOf(agreement), 'key agreement', policy);
  const derivation = requiredChild(agreement, 'xenc11:KeyDerivationMethod', ERROR_CODE);
  requireAllowedAlgorithm(KEY_DERIVATIONS, algorithmOf(derivation), 'key derivation', policy);
  const parameters = requiredChild(derivation, 'xenc11:ConcatKDFParams', ERROR_CODE);
  // Key derivation does not depend on collision resistance, so SHA-1 is safe here. The digest is therefore checked
  // against a policy that allows every legacy algorithm, and not against the admin's policy.
  const digest = requireAllowedAlgorithm(
    DIGESTS,
    algorithmOf(requiredChild(parameters, 'ds:DigestMethod', ERROR_CODE)),
    'ConcatKDF',
    { legacy: LEGACY_ALGORITHMS },
  );
  const originatorKey = readKey(requiredChild(agreement, 'xenc:OriginatorKeyInfo', ERROR_CODE));
  if (originatorKey?.asymmetricKeyType !== 'ec' || !isSupportedKey(keyProperties(originatorKey)))
    throw new SignetError(ERROR_CODE, 'OriginatorKeyInfo has no EC key on P-256, P-384 or P-521.');
  return {
    transport,
    wrap,
    digest,
    originatorKey,
    ciphertext,
    otherInfo: Buffer.concat(OTHER_INFO_PARTS.map((name) => readKdfParameter(parameters, name))),
  };
}

/**
 * Returns the content key, or undefined if this credential cannot unwrap it. A point from another curve never reaches
 * the private key, which prevents invalid-curve attacks.
 */
export async function unwrapAgreed(agreed: AgreedKey, { key, certificate }: Credential): Promise<Buffer | undefined> {
  if (agreed.originatorKey.asymmetricKeyDetails?.namedCurve !== certificate.publicKey.asymmetricKeyDetails?.namedCurve)
    return undefined;
  const secret = await key.agree(agreed.originatorKey);
  if (secret === 'invalid') return undefined;
  try {
    const aesKeyWrap = createDecipheriv(KEY_WRAPS[agreed.wrap].name, concatKdf(secret, agreed), WRAP_IV);
    return Buffer.concat([aesKeyWrap.update(agreed.ciphertext), aesKeyWrap.final()]);
  } catch {
    return undefined;
  }
}

/** Returns the wrapped key, and the AgreementMethod with which the certificate's owner can unwrap it. */
export function wrapByAgreement(
  contentKey: Buffer,
  certificate: Certificate,
  recipientEntityId: string,
  wrap: KeyWrap,
): [Buffer, XmlElement] {
  const { publicKey } = certificate;
  const ephemeral = generateKeyPairSync('ec', { namedCurve: publicKey.asymmetricKeyDetails?.namedCurve ?? '' });
  const otherInfoParts = {
    AlgorithmID: Buffer.from(KEY_WRAPS[wrap].uri),
    PartyUInfo: ecPointOf(ephemeral.publicKey),
    PartyVInfo: Buffer.from(recipientEntityId),
  };
  const secret = diffieHellman({ privateKey: ephemeral.privateKey, publicKey });
  const aesKeyWrap = createCipheriv(
    KEY_WRAPS[wrap].name,
    concatKdf(secret, { digest: 'sha256', wrap, otherInfo: Buffer.concat(Object.values(otherInfoParts)) }),
    WRAP_IV,
  );
  const hexParameters = Object.fromEntries(
    Object.entries(otherInfoParts).map(([name, bytes]) => [name, `00${bytes.toString('hex')}`]),
  );
  const parameters = element(
    'xenc11:ConcatKDFParams',
    hexParameters,
    element('ds:DigestMethod', { Algorithm: DIGESTS.sha256.uri }),
  );
  const method = element(
    'xenc:AgreementMethod',
    { Algorithm: KEY_AGREEMENTS.ECDH_ES.uri },
    element('xenc11:KeyDerivationMethod', { Algorithm: KEY_DERIVATIONS.CONCAT_KDF.uri }, parameters),
    element('xenc:OriginatorKeyInfo', {}, ecKeyValue(ephemeral.publicKey)),
    element(
      'xenc:RecipientKeyInfo',
      {},
      // If the recipient published only a public key, its certificate is Signet's own placeholder, so the key is sent
      // instead.
      isBareKey(certificate.summary) ? ecKeyValue(publicKey) : keyInfo([certificate]).children,
    ),
  );
  return [Buffer.concat([aesKeyWrap.update(contentKey), aesKeyWrap.final()]), method];
}
