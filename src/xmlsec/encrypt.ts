import { type CipherGCM, constants, createCipheriv, publicEncrypt, randomBytes } from 'node:crypto';
import { randomId } from '../base/tokens.js';
import { isBareKey } from '../pki/bare-key.js';
import type { Certificate } from '../pki/certificate.js';
import { type Content, element, type Sealed, serialize, type XmlElement } from '../xml/build.js';
import {
  type Cipher,
  CIPHERS,
  DIGESTS,
  ELEMENT_TYPE,
  ENCRYPTED_KEY_TYPE,
  type Hash,
  KEY_TRANSPORTS,
  type KeyTransport,
  MASK_FUNCTIONS,
} from './algorithms.js';
import { encryptOaep } from './oaep.js';
import { keyInfo } from './sign.js';

export const KEY_PLACEMENTS = ['INLINE', 'PEER'] as const;

export interface EncryptionPlan {
  readonly certificate: Certificate;
  readonly recipient: string;
  readonly keyTransport: KeyTransport;
  /** Defaults: SHA-1 for RSA_OAEP, and SHA-256 for RSA_OAEP_11, which alone can name its mask function. */
  readonly oaepDigest?: Hash;
  readonly oaepMask?: Hash;
  readonly cipher: Cipher;
  readonly placement: (typeof KEY_PLACEMENTS)[number];
}

export type EncryptedName = 'saml:EncryptedAssertion' | 'saml:EncryptedID' | 'saml:EncryptedAttribute';

/** The wrapped key, and the parameters of its EncryptionMethod. */
function wrap(secret: Buffer, plan: EncryptionPlan): [wrapped: Buffer, parameters: Content] {
  const [{ keyTransport }, key] = [plan, plan.certificate.publicKey];
  if (keyTransport === 'RSA1_5') return [publicEncrypt({ key, padding: constants.RSA_PKCS1_PADDING }, secret), []];
  const namesMask = keyTransport === 'RSA_OAEP_11';
  const digest = plan.oaepDigest ?? (namesMask ? 'sha256' : 'sha1');
  const mask = namesMask ? (plan.oaepMask ?? 'sha256') : 'sha1';
  return [
    encryptOaep(secret, key, digest, mask),
    [
      element('ds:DigestMethod', { Algorithm: DIGESTS[digest].uri }),
      namesMask && element('xenc11:MGF', { Algorithm: MASK_FUNCTIONS[mask].uri }),
    ],
  ];
}

const cipherData = (bytes: Buffer): XmlElement =>
  element('xenc:CipherData', {}, element('xenc:CipherValue', {}, bytes.toString('base64')));

/** Encrypts the parts of one message. They share one fresh key, so the receiver pays for one RSA operation. */
export class Encryptor {
  private readonly key: Buffer;
  private readonly wrappedKey: Buffer;
  private readonly parameters: Content;

  constructor(private readonly plan: EncryptionPlan) {
    this.key = randomBytes(CIPHERS[plan.cipher].keyBytes);
    [this.wrappedKey, this.parameters] = wrap(this.key, plan);
  }

  encrypt(name: EncryptedName, content: XmlElement | Sealed): XmlElement {
    const [dataId, keyId] = [randomId(), randomId()];
    const inline = this.plan.placement === 'INLINE';
    const key = this.encryptedKey(keyId, inline ? undefined : dataId);
    const data = element(
      'xenc:EncryptedData',
      { Id: dataId, Type: ELEMENT_TYPE },
      element('xenc:EncryptionMethod', { Algorithm: CIPHERS[this.plan.cipher].uri }),
      element(
        'ds:KeyInfo',
        {},
        inline ? key : element('ds:RetrievalMethod', { Type: ENCRYPTED_KEY_TYPE, URI: `#${keyId}` }),
      ),
      cipherData(this.encipher(serialize(content))),
    );
    return element(name, {}, data, !inline && key);
  }

  private encipher(plaintext: string): Buffer {
    const { name, ivBytes, gcm } = CIPHERS[this.plan.cipher];
    const iv = randomBytes(ivBytes);
    const cipher = createCipheriv(name, this.key, iv);
    const parts = [iv, cipher.update(plaintext, 'utf8'), cipher.final()];
    return Buffer.concat(gcm ? [...parts, (cipher as CipherGCM).getAuthTag()] : parts);
  }

  private encryptedKey(id: string, dataId: string | undefined): XmlElement {
    const { keyTransport, recipient, certificate } = this.plan;
    return element(
      'xenc:EncryptedKey',
      { Id: id, Recipient: recipient },
      element('xenc:EncryptionMethod', { Algorithm: KEY_TRANSPORTS[keyTransport].uri }, this.parameters),
      !isBareKey(certificate.summary) && keyInfo([certificate]),
      cipherData(this.wrappedKey),
      dataId && element('xenc:ReferenceList', {}, element('xenc:DataReference', { URI: `#${dataId}` })),
    );
  }
}
