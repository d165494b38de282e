import { SignetError } from '../../util/errors.js';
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
import {
  type AlgorithmPolicy,
  DIGESTS,
  findAlgorithm,
  INBOUND_CIPHERS,
  type InboundCipher,
  KEY_TRANSPORTS,
  KEY_WRAPS,
  MASK_FUNCTIONS,
  requireAllowedAlgorithm,
} from '../algorithms.js';
import type { Hash } from '../keystore/private-key.js';
import { LEGACY_ALGORITHMS } from '../x509/keys.js';
import { type KeyReader, readAgreement } from './key-agreement.js';
import type { WrappedKey } from './unwrap.js';

/** The error code for encrypted data with a missing or malformed part. */
const UNREADABLE = 'DECRYPTION_FAILED';

/** Only a CipherValue is accepted, because a CipherReference would have to be fetched. */
export function ciphertextOf(parent: Element): Buffer {
  return bytesOf(
    requiredChild(requiredChild(parent, 'xenc:CipherData', UNREADABLE), 'xenc:CipherValue', UNREADABLE),
    UNREADABLE,
  );
}

export function cipherOf(data: Element, policy: AlgorithmPolicy): InboundCipher {
  const method = requiredChild(data, 'xenc:EncryptionMethod', UNREADABLE);
  return requireAllowedAlgorithm(INBOUND_CIPHERS, attribute(method, 'Algorithm'), 'encryption', policy);
}

/**
 * Returns the EncryptedKeys inside the EncryptedData and those that are its siblings. If the EncryptedData has
 * RetrievalMethods, only the siblings that they refer to are returned. A RetrievalMethod that points anywhere else is
 * never followed. If any EncryptedKey has `recipient` as its Recipient, the other EncryptedKeys are left out.
 */
export function encryptedKeysOf(data: Element, siblings: readonly Element[], recipient: string): Element[] {
  const info = optionalChild(data, 'ds:KeyInfo', UNREADABLE);
  const references = new Set(
    (info ? children(info, 'ds:RetrievalMethod') : []).map((method) => attribute(method, 'URI')),
  );
  const referencedSiblings = siblings.filter(
    (key) => references.size === 0 || references.has(`#${attribute(key, 'Id')}`),
  );
  const encryptedKeys = [...(info ? children(info, 'xenc:EncryptedKey') : []), ...referencedSiblings];
  if (encryptedKeys.length === 0)
    throw new SignetError(UNREADABLE, 'No EncryptedKey for the EncryptedData is inside it or beside it.');
  const forThisRecipient = encryptedKeys.filter((key) => attribute(key, 'Recipient') === recipient);
  return forThisRecipient.length > 0 ? forThisRecipient : encryptedKeys;
}

export function readWrappedKey(key: Element, policy: AlgorithmPolicy, readEphemeralKey: KeyReader): WrappedKey {
  const method = requiredChild(key, 'xenc:EncryptionMethod', UNREADABLE);
  // An AES key wrap algorithm implies ECDH-ES, because Signet has no other source of a wrapping key.
  if (findAlgorithm(KEY_WRAPS, attribute(method, 'Algorithm')))
    return readAgreement(key, method, ciphertextOf(key), policy, readEphemeralKey);
  const transport = requireAllowedAlgorithm(KEY_TRANSPORTS, attribute(method, 'Algorithm'), 'key transport', policy);
  const readHash = (name: QName, table: typeof DIGESTS | typeof MASK_FUNCTIONS): Hash => {
    const declared = optionalChild(method, name, UNREADABLE);
    // OAEP does not depend on collision resistance, so SHA-1 is safe here. The hash is therefore checked against a
    // policy that allows every legacy algorithm, and not against the admin's policy.
    return declared
      ? requireAllowedAlgorithm<Hash>(table, attribute(declared, 'Algorithm'), 'OAEP', { legacy: LEGACY_ALGORITHMS })
      : 'sha1';
  };
  const label = optionalChild(method, 'xenc:OAEPparams', UNREADABLE);
  return {
    transport,
    digest: readHash('ds:DigestMethod', DIGESTS),
    // The mask function defaults to SHA-1, not to the digest. Only XML Encryption 1.1's rsa-oaep should have an MGF
    // element, but the element is read for rsa-oaep-mgf1p too, because the xmlsec library writes it there.
    maskHash: readHash('xenc11:MGF', MASK_FUNCTIONS),
    label: label ? bytesOf(label, UNREADABLE) : Buffer.alloc(0),
    ciphertext: ciphertextOf(key),
  };
}

/** Returns the base64 certificate that the sender says it encrypted to. It is used only in error messages. */
export function namedCertificate(key: Element): string | undefined {
  const found = descendants(key).find((node) => isNamed(node, 'ds:X509Certificate'));
  return found && textOf(found);
}
