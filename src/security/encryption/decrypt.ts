import { createDecipheriv, hash, type KeyObject, timingSafeEqual } from 'node:crypto';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { enforceLimit, type Limits } from '../../util/limits.js';
import { COST, privateKeyCost, type WorkBudget } from '../../util/work-budget.js';
import { children, type Element, isNamed, namespacesAt, requiredChild } from '../../xml/dom.js';
import type { QName } from '../../xml/namespaces.js';
import { parseXml, registerUniqueIds } from '../../xml/parse.js';
import {
  type AlgorithmPolicy,
  GCM_TAG_BYTES,
  INBOUND_CIPHERS,
  type InboundCipher,
  type KeyEncryption,
} from '../algorithms.js';
import { readKeyValue } from '../key-value.js';
import type { Credential } from '../keystore/private-key.js';
import { canonicalize, PLAIN_EXCLUSIVE } from '../signing/canonicalize.js';
import { describeCertificate } from '../x509/certificate.js';
import { cipherOf, ciphertextOf, encryptedKeysOf, namedCertificate, readWrappedKey } from './encrypted-data.js';
import { unwrapKey, type WrappedKey, wrappedKeyId } from './unwrap.js';

export interface DecryptionPolicy extends AlgorithmPolicy {
  /**
   * The private keys of this endpoint (the local IdP or SP), with their certificates. A private key decrypts (unwraps)
   * an EncryptedKey. The result is the content key, the symmetric key that decrypts the XML.
   */
  readonly keys: readonly Credential[];
  /** This endpoint's entity ID. An EncryptedKey with this Recipient is preferred. */
  readonly recipient: string;
  /** If true, CBC ciphertext is rejected unless a verified signature covers it. */
  readonly refuseUnsignedCbc: boolean;
  readonly limits: Limits;
  readonly budget?: WorkBudget;
}

export interface Decrypted<T> {
  readonly content: T;
  readonly cipher: InboundCipher;
  readonly keyTransport: KeyEncryption;
}

/** Decrypts a CipherValue, which starts with the IV. Returns undefined if the padding or the GCM tag is invalid. */
function decipher(cipher: InboundCipher, key: Buffer, bytes: Buffer): Buffer | undefined {
  const { name, ivBytes, gcm } = INBOUND_CIPHERS[cipher];
  const iv = bytes.subarray(0, ivBytes);
  const body = bytes.subarray(ivBytes);
  try {
    if (gcm) {
      const aes = createDecipheriv(name, key, iv, { authTagLength: GCM_TAG_BYTES }).setAuthTag(
        body.subarray(-GCM_TAG_BYTES),
      );
      return Buffer.concat([aes.update(body.subarray(0, -GCM_TAG_BYTES)), aes.final()]);
    }
    const cbc = createDecipheriv(name, key, iv).setAutoPadding(false);
    const padded = Buffer.concat([cbc.update(body), cbc.final()]);
    // XML Encryption section 5.2.1: the last byte gives the padding's length, and the other padding bytes are
    // arbitrary.
    const padding = padded.at(-1) ?? 0;
    return padding >= 1 && padding <= ivBytes ? padded.subarray(0, -padding) : undefined;
  } catch {
    return undefined;
  }
}

/** Decrypts the encrypted elements of one message. They share one limit on private-key operations. */
export class Decryptor {
  /**
   * True once the message has had CBC ciphertext that no verified signature covers. Every later failure of the message
   * must then be reported as a decryption failure, because distinct errors would give the sender an oracle against CBC
   * (Jager and Somorovsky).
   */
  sawUnsignedCbc = false;
  /** The content keys that have been unwrapped, by cipher and wrapped key. Each list is indexed like `policy.keys`. */
  private readonly contentKeyCache = new Map<string, Buffer[]>();
  /**
   * The sender's ephemeral ECDH public keys, by their XML. Importing an EC key is slow, and every EncryptedAttribute
   * may repeat the same key.
   */
  private readonly ephemeralKeys = new Map<string, KeyObject | undefined>();

  constructor(
    private readonly policy: DecryptionPolicy,
    /** The XML IDs in the message so far, which a decrypted element must not repeat. */
    private readonly ids: Set<string>,
  ) {}

  /**
   * Decrypts an EncryptedAssertion, EncryptedID or EncryptedAttribute in place. `isSigned` says whether a verified
   * signature covers it.
   */
  decryptElement(container: Element, expected: QName, isSigned: boolean): Promise<Decrypted<Element>> {
    const { limits, budget } = this.policy;
    return this.decrypt(container, isSigned, (plaintext, data) => {
      const content = parseXml(plaintext, 'message', limits, { namespaces: namespacesAt(container), budget });
      if (!isNamed(content, expected))
        throw new SignetError('DECRYPTION_FAILED', `The ${container.localName} holds a ${content.localName}.`);
      registerUniqueIds(content, this.ids);
      container.replaceChild(content, data);
      return content;
    });
  }

  /**
   * Tries each private key on each EncryptedKey until `read` accepts the plaintext. `container` is an EncryptedData
   * element, or its parent. `disguisedAs` makes the sender see the same error for every failure that depends on the
   * plaintext, because distinct errors would be a decryption oracle.
   */
  async decrypt<T>(
    container: Element,
    isSigned: boolean,
    read: (plaintext: Buffer, data: Element) => T,
  ): Promise<Decrypted<T>> {
    let prepared: PreparedDecryption;
    try {
      prepared = this.prepare(container, isSigned);
    } catch (thrown) {
      const error = signetErrorOrRethrow(thrown);
      throw error.code === 'LIMIT_EXCEEDED' ? error : error.disguisedAs('DECRYPTION_FAILED');
    }
    const firstAttempt = await this.tryKeys(prepared, read);
    if (!(firstAttempt instanceof SignetError)) return firstAttempt;
    // Only a private key in an HSM has the method `requireWorking`, which tests the HSM and reconnects if needed. An
    // HSM failure looks like a wrong key, so the HSM is tested and the decryption is tried again. That happens after
    // every failed decryption, even if the HSM reported no error, because the response time would otherwise tell the
    // sender whether the RSA padding was valid.
    if (this.policy.keys.some(({ key }) => key.requireWorking !== undefined)) {
      for (const { key } of this.policy.keys) await key.requireWorking?.();
      // Discard the cached content keys, because they may be the result of the HSM's failure.
      for (const { keys: contentKeys } of prepared.candidates) contentKeys.length = 0;
      const secondAttempt = await this.tryKeys(prepared, read);
      if (!(secondAttempt instanceof SignetError)) return secondAttempt;
    }
    throw firstAttempt.disguisedAs('DECRYPTION_FAILED');
  }

  private async tryKeys<T>(
    prepared: PreparedDecryption,
    read: (plaintext: Buffer, data: Element) => T,
  ): Promise<Decrypted<T> | SignetError> {
    const { data, cipher, ciphertext, candidates } = prepared;
    let failure: SignetError | undefined;
    const triedKeys: Buffer[] = [];
    for (const { wrapped, keys: contentKeys } of candidates) {
      for (const [credentialIndex, credential] of this.policy.keys.entries()) {
        if (!contentKeys[credentialIndex]) this.chargeBudget(privateKeyCost(credential.certificate.summary.key));
        const contentKey = (contentKeys[credentialIndex] ??= await unwrapKey(
          wrapped,
          credential,
          INBOUND_CIPHERS[cipher].keyBytes,
        ));
        // Skip a content key that was already tried, so that a sender cannot multiply the parsing work by wrapping one
        // key many times.
        if (triedKeys.some((triedKey) => timingSafeEqual(triedKey, contentKey))) continue;
        triedKeys.push(contentKey);
        this.chargeBudget(COST.encryptedElement + ciphertext.length * COST.parsedCharacter);
        const plaintext = decipher(cipher, contentKey, ciphertext);
        try {
          if (plaintext) return { content: read(plaintext, data), cipher, keyTransport: wrapped.transport };
        } catch (thrown) {
          // A wrong CBC key gives random bytes, which fail with one of these two codes. Their details are dropped,
          // because they could quote plaintext.
          if (!['XML_MALFORMED', 'TEXT_ENCODING'].includes(signetErrorOrRethrow(thrown).code))
            failure = signetErrorOrRethrow(thrown);
        }
      }
    }
    return failure ?? this.noMatchingKeyError(prepared);
  }

  /**
   * Runs a step that charges the work budget, and disguises its exhaustion as a decryption failure. A distinct error
   * would leak information, because the remaining budget depends on the plaintexts so far.
   */
  private withinBudget<T>(step: (budget: WorkBudget | undefined) => T): T {
    try {
      return step(this.policy.budget);
    } catch (thrown) {
      throw signetErrorOrRethrow(thrown).disguisedAs('DECRYPTION_FAILED');
    }
  }

  private chargeBudget(cost: number): void {
    this.withinBudget((budget) => budget?.spend(cost, 'decrypting'));
  }

  private readonly readEphemeralKey = (info: Element): KeyObject | undefined => {
    const xml = this.withinBudget((budget) => canonicalize(info, PLAIN_EXCLUSIVE, false, budget));
    if (!this.ephemeralKeys.has(xml)) {
      this.chargeBudget(COST.ephemeralKey);
      this.ephemeralKeys.set(xml, readKeyValue([info]));
    }
    return this.ephemeralKeys.get(xml);
  };

  /** Runs every check that can be made before a private key is used. */
  private prepare(container: Element, isSigned: boolean): PreparedDecryption {
    const { keys: privateKeys, recipient, refuseUnsignedCbc, limits } = this.policy;
    const data = isNamed(container, 'xenc:EncryptedData')
      ? container
      : requiredChild(container, 'xenc:EncryptedData', 'DECRYPTION_FAILED');
    const encryptedKeys = encryptedKeysOf(data, children(container, 'xenc:EncryptedKey'), recipient);
    enforceLimit(limits, 'encryptedKeys', encryptedKeys.length);
    const cipher = cipherOf(data, this.policy);
    if (privateKeys.length === 0) throw new SignetError('DECRYPTION_KEY_MISSING');
    if (!INBOUND_CIPHERS[cipher].gcm && !isSigned) {
      if (refuseUnsignedCbc) throw new SignetError('UNSIGNED_CBC_REFUSED', undefined, { received: cipher });
      this.sawUnsignedCbc = true;
    }
    const candidates = encryptedKeys.map((key) => {
      const wrapped = readWrappedKey(key, this.policy, this.readEphemeralKey);
      const id = `${cipher} ${wrappedKeyId(wrapped)}`;
      const contentKeys = this.contentKeyCache.get(id) ?? [];
      this.contentKeyCache.set(id, contentKeys);
      return { wrapped, keys: contentKeys };
    });
    // The same limit also applies to the distinct wrapped keys of the whole message, because each costs private-key
    // operations.
    enforceLimit(limits, 'encryptedKeys', this.contentKeyCache.size);
    return { data, cipher, ciphertext: ciphertextOf(data), encryptedKeys, candidates };
  }

  private noMatchingKeyError({ encryptedKeys, cipher }: PreparedDecryption): SignetError {
    const namedCertificates = encryptedKeys.flatMap((key) => namedCertificate(key) ?? []);
    const detail = `No decryption key of this endpoint gives well-formed XML from the ${cipher} ciphertext. It is for another key, or damaged.`;
    return new SignetError('DECRYPTION_FAILED', detail, {
      expected: this.policy.keys.map(({ certificate }) => describeCertificate(certificate.summary)).join(', '),
      received:
        namedCertificates.map((base64) => `SHA-256 ${hash('sha256', Buffer.from(base64, 'base64'))}`).join(', ') ||
        'the message names no certificate',
    });
  }
}

interface PreparedDecryption {
  readonly data: Element;
  readonly cipher: InboundCipher;
  readonly ciphertext: Buffer;
  readonly encryptedKeys: readonly Element[];
  /**
   * Each wrapped key, with the content keys that have been unwrapped from it so far. `keys` is indexed like the private
   * keys in `policy.keys`, and is the same array as in `contentKeyCache`.
   */
  readonly candidates: readonly { wrapped: WrappedKey; keys: Buffer[] }[];
}
