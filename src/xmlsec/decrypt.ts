import { createDecipheriv, hash, type KeyObject, timingSafeEqual } from 'node:crypto';
import { enforceLimit, type Limits } from '../base/limits.js';
import { COST, privateKeyCost, type WorkBudget } from '../base/work-budget.js';
import { refusal, SignetError } from '../errors.js';
import { identify } from '../pki/certificate.js';
import type { Credential } from '../pki/private-key.js';
import { children, type Element, isNamed, namespacesAt, requiredChild } from '../xml/dom.js';
import type { QName } from '../xml/namespaces.js';
import { claimIds, parseXml } from '../xml/parse.js';
import {
  type AlgorithmPolicy,
  GCM_TAG_BYTES,
  INBOUND_CIPHERS,
  type InboundCipher,
  type KeyDelivery,
} from './algorithms.js';
import { cipherOf, ciphertextOf, encryptedKeysOf, namedCertificate, readWrappedKey } from './encrypted-data.js';
import { exclusiveForm } from './exclusive.js';
import { bareKeyIn } from './key-value.js';
import { identityOfKey, unwrapKey, type WrappedKey } from './unwrap.js';

export interface DecryptionRules extends AlgorithmPolicy {
  readonly keys: readonly Credential[];
  readonly recipient: string;
  readonly refuseUnsignedCbc: boolean;
  readonly limits: Limits;
  readonly budget?: WorkBudget;
}

export interface Decrypted<T> {
  readonly content: T;
  readonly cipher: InboundCipher;
  readonly keyTransport: KeyDelivery;
}

function decipher(cipher: InboundCipher, key: Buffer, bytes: Buffer): Buffer | undefined {
  const { name, ivBytes, gcm } = INBOUND_CIPHERS[cipher];
  const [iv, body] = [bytes.subarray(0, ivBytes), bytes.subarray(ivBytes)];
  try {
    if (gcm) {
      const engine = createDecipheriv(name, key, iv, { authTagLength: GCM_TAG_BYTES }).setAuthTag(
        body.subarray(-GCM_TAG_BYTES),
      );
      return Buffer.concat([engine.update(body.subarray(0, -GCM_TAG_BYTES)), engine.final()]);
    }
    const engine = createDecipheriv(name, key, iv).setAutoPadding(false);
    const padded = Buffer.concat([engine.update(body), engine.final()]);
    // XML Encryption section 5.2.1: only the last byte counts, and the filler before it is arbitrary.
    const padding = padded.at(-1) ?? 0;
    return padding >= 1 && padding <= ivBytes ? padded.subarray(0, -padding) : undefined;
  } catch {
    return undefined;
  }
}

/** Decrypts the parts of one message, within one budget of private-key operations. */
export class Decryptor {
  /** Once set, every later failure of this message must look like a failure to decrypt (Jager and Somorovsky). */
  sawUnsignedCbc = false;
  private readonly unwrapped = new Map<string, Buffer[]>();
  /** By the XML of their AgreementMethod’s key. Importing an EC key is slow, and each EncryptedAttribute may repeat one. */
  private readonly ephemeralKeys = new Map<string, KeyObject | undefined>();

  constructor(
    private readonly rules: DecryptionRules,
    private readonly ids: Set<string>,
  ) {}

  /** Decrypts an EncryptedAssertion, EncryptedID or EncryptedAttribute in place. `signed`: a verified signature covers it. */
  open(container: Element, expected: QName, signed: boolean): Promise<Decrypted<Element>> {
    const { limits, budget } = this.rules;
    return this.decrypt(container, signed, (plaintext, data) => {
      const content = parseXml(plaintext, 'message', limits, { namespaces: namespacesAt(container), budget });
      if (!isNamed(content, expected))
        throw new SignetError('DECRYPTION_FAILED', `The ${container.localName} holds a ${content.localName}.`);
      claimIds(content, this.ids);
      container.replaceChild(content, data);
      return content;
    });
  }

  /** Tries each key until `read` accepts the plaintext. `container` is an EncryptedData, or holds one. */
  async decrypt<T>(
    container: Element,
    signed: boolean,
    read: (plaintext: Buffer, data: Element) => T,
  ): Promise<Decrypted<T>> {
    let attempt: Attempt;
    try {
      attempt = this.prepare(container, signed);
    } catch (thrown) {
      const error = refusal(thrown);
      throw error.code === 'LIMIT_EXCEEDED' ? error : error.disguisedAs('DECRYPTION_FAILED');
    }
    const first = await this.tryKeys(attempt, read);
    if (!(first instanceof SignetError)) return first;
    // A fault in an HSM looks like a wrong key. The HSM is tested after every failure, and not only after those that it
    // reported itself, because the time taken would then tell the sender whether the padding was right.
    if (this.rules.keys.some(({ key }) => key.requireWorking !== undefined)) {
      for (const { key } of this.rules.keys) await key.requireWorking?.();
      for (const { keys } of attempt.candidates) keys.length = 0;
      const second = await this.tryKeys(attempt, read);
      if (!(second instanceof SignetError)) return second;
    }
    throw first.disguisedAs('DECRYPTION_FAILED');
  }

  private async tryKeys<T>(
    attempt: Attempt,
    read: (plaintext: Buffer, data: Element) => T,
  ): Promise<Decrypted<T> | SignetError> {
    const { data, cipher, ciphertext, candidates } = attempt;
    let failure: SignetError | undefined;
    const tried: Buffer[] = [];
    for (const { wrapped, keys } of candidates) {
      for (const [at, credential] of this.rules.keys.entries()) {
        if (!keys[at]) this.spendOrFailToDecrypt(privateKeyCost(credential.certificate.summary.key));
        const key = (keys[at] ??= await unwrapKey(wrapped, credential, INBOUND_CIPHERS[cipher].keyBytes));
        // One key wrapped eight times must not buy eight parses.
        if (tried.some((other) => timingSafeEqual(other, key))) continue;
        tried.push(key);
        this.spendOrFailToDecrypt(COST.encryptedElement + ciphertext.length * COST.parsedCharacter);
        const plaintext = decipher(cipher, key, ciphertext);
        try {
          if (plaintext) return { content: read(plaintext, data), cipher, keyTransport: wrapped.transport };
        } catch (thrown) {
          // Noise from a wrong CBC key fails as one of these two, and their details could quote plaintext.
          if (!['XML_MALFORMED', 'TEXT_ENCODING'].includes(refusal(thrown).code)) failure = refusal(thrown);
        }
      }
    }
    return failure ?? this.undecryptable(attempt);
  }

  /** What is left of the budget depends on the plaintexts so far, so running out must look like any other failure. */
  private spendOrFailToDecrypt(cost: number): void {
    try {
      this.rules.budget?.spend(cost, 'decrypting');
    } catch (thrown) {
      throw refusal(thrown).disguisedAs('DECRYPTION_FAILED');
    }
  }

  private readonly ephemeralKeyIn = (info: Element): KeyObject | undefined => {
    const xml = exclusiveForm(info);
    const isKnown = this.ephemeralKeys.has(xml);
    this.spendOrFailToDecrypt(xml.length * COST.canonicalCharacter + (isKnown ? 0 : COST.ephemeralKey));
    if (!isKnown) this.ephemeralKeys.set(xml, bareKeyIn([info]));
    return this.ephemeralKeys.get(xml);
  };

  /** Everything that can be refused before a private key is used. */
  private prepare(container: Element, signed: boolean): Attempt {
    const { keys, recipient, refuseUnsignedCbc, limits } = this.rules;
    const data = isNamed(container, 'xenc:EncryptedData')
      ? container
      : requiredChild(container, 'xenc:EncryptedData', 'DECRYPTION_FAILED');
    const encryptedKeys = encryptedKeysOf(data, children(container, 'xenc:EncryptedKey'), recipient);
    enforceLimit(limits, 'encryptedKeys', encryptedKeys.length);
    const cipher = cipherOf(data, this.rules);
    if (keys.length === 0) throw new SignetError('DECRYPTION_KEY_MISSING');
    if (!INBOUND_CIPHERS[cipher].gcm && !signed) {
      if (refuseUnsignedCbc) throw new SignetError('UNSIGNED_CBC_REFUSED', undefined, { received: cipher });
      this.sawUnsignedCbc = true;
    }
    const candidates = encryptedKeys.map((key) => {
      const wrapped = readWrappedKey(key, this.rules, this.ephemeralKeyIn);
      const id = `${cipher} ${identityOfKey(wrapped)}`;
      const known = this.unwrapped.get(id) ?? [];
      this.unwrapped.set(id, known);
      return { wrapped, keys: known };
    });
    enforceLimit(limits, 'encryptedKeys', this.unwrapped.size);
    return { data, cipher, ciphertext: ciphertextOf(data), encryptedKeys, candidates };
  }

  private undecryptable({ encryptedKeys, cipher }: Attempt): SignetError {
    const named = encryptedKeys.flatMap((key) => namedCertificate(key) ?? []);
    const detail = `No decryption key of this endpoint gives well-formed XML from the ${cipher} ciphertext. It is for another key, or damaged.`;
    return new SignetError('DECRYPTION_FAILED', detail, {
      expected: this.rules.keys.map(({ certificate }) => identify(certificate.summary)).join(', '),
      received:
        named.map((base64) => `SHA-256 ${hash('sha256', Buffer.from(base64, 'base64'))}`).join(', ') ||
        'the message names no certificate',
    });
  }
}

interface Attempt {
  readonly data: Element;
  readonly cipher: InboundCipher;
  readonly ciphertext: Buffer;
  readonly encryptedKeys: readonly Element[];
  /** Each wrapped key, with what each private key has made of it so far. */
  readonly candidates: readonly { wrapped: WrappedKey; keys: Buffer[] }[];
}
