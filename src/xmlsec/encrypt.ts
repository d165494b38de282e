import { type CipherGCM, constants, createCipheriv, publicEncrypt, randomBytes } from 'node:crypto';
import { randomId } from '../base/tokens.js';
import { isBareKey } from '../pki/bare-key.js';
import type { Certificate } from '../pki/certificate.js';
import type { Hash } from '../pki/private-key.js';
import { type Content, element, type Sealed, serialize, type XmlElement } from '../xml/build.js';
import { wrapByAgreement } from './agreement.js';
import {
  type Cipher,
  CIPHERS,
  DIGESTS,
  ELEMENT_TYPE,
  ENCRYPTED_KEY_TYPE,
  KEY_TRANSPORTS,
  KEY_WRAPS,
  type KeyDelivery,
  type KeyWrap,
  MASK_FUNCTIONS,
} from './algorithms.js';
import { encryptOaep } from './oaep.js';
import { keyInfo } from './sign.js';

export const KEY_PLACEMENTS = ['INLINE', 'PEER'] as const;

export interface EncryptionPlan {
  readonly certificate: Certificate;
  readonly recipient: string;
  readonly keyTransport: KeyDelivery;
  /** For ECDH_ES. Default: the strongest. */
  readonly keyWrap?: KeyWrap;
  /** Defaults: SHA-1 for RSA_OAEP, and SHA-256 for RSA_OAEP_11, which alone can name its mask function. */
  readonly oaepDigest?: Hash;
  readonly oaepMask?: Hash;
  readonly cipher: Cipher;
  readonly placement: (typeof KEY_PLACEMENTS)[number];
}

export type EncryptedName = 'saml:EncryptedAssertion' | 'saml:EncryptedID' | 'saml:EncryptedAttribute';

const cipherData = (bytes: Buffer): XmlElement =>
  element('xenc:CipherData', {}, element('xenc:CipherValue', {}, bytes.toString('base64')));

const methodOf = (uri: string, ...parameters: Content[]): XmlElement =>
  element('xenc:EncryptionMethod', { Algorithm: uri }, parameters);

/** What an EncryptedKey holds. */
function wrap(
  secret: Buffer,
  { keyTransport, certificate, recipient, keyWrap = 'KW_AES_256', ...plan }: EncryptionPlan,
): Content {
  if (keyTransport === 'ECDH_ES') {
    const [wrapped, agreement] = wrapByAgreement(secret, certificate, recipient, keyWrap);
    return [methodOf(KEY_WRAPS[keyWrap].uri), element('ds:KeyInfo', {}, agreement), cipherData(wrapped)];
  }
  const [{ uri }, key, info] = [
    KEY_TRANSPORTS[keyTransport],
    certificate.publicKey,
    !isBareKey(certificate.summary) && keyInfo([certificate]),
  ];
  if (keyTransport === 'RSA1_5')
    return [methodOf(uri), info, cipherData(publicEncrypt({ key, padding: constants.RSA_PKCS1_PADDING }, secret))];
  const namesMask = keyTransport === 'RSA_OAEP_11';
  const digest = plan.oaepDigest ?? (namesMask ? 'sha256' : 'sha1');
  const mask = namesMask ? (plan.oaepMask ?? 'sha256') : 'sha1';
  const method = methodOf(
    uri,
    element('ds:DigestMethod', { Algorithm: DIGESTS[digest].uri }),
    namesMask && element('xenc11:MGF', { Algorithm: MASK_FUNCTIONS[mask].uri }),
  );
  return [method, info, cipherData(encryptOaep(secret, key, digest, mask))];
}

/** Encrypts the parts of one message. They share one fresh key, so the receiver pays for one RSA operation. */
export class Encryptor {
  private readonly key: Buffer;
  private readonly wrapped: Content;

  constructor(private readonly plan: EncryptionPlan) {
    this.key = randomBytes(CIPHERS[plan.cipher].keyBytes);
    this.wrapped = wrap(this.key, plan);
  }

  encrypt(name: EncryptedName, content: XmlElement | Sealed): XmlElement {
    const [dataId, keyId] = [randomId(), randomId()];
    const inline = this.plan.placement === 'INLINE';
    const key = this.encryptedKey(keyId, inline ? undefined : dataId);
    const data = element(
      'xenc:EncryptedData',
      { Id: dataId, Type: ELEMENT_TYPE },
      methodOf(CIPHERS[this.plan.cipher].uri),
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
    return element(
      'xenc:EncryptedKey',
      { Id: id, Recipient: this.plan.recipient },
      this.wrapped,
      dataId && element('xenc:ReferenceList', {}, element('xenc:DataReference', { URI: `#${dataId}` })),
    );
  }
}
