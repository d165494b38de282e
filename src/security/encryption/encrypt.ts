import { type CipherGCM, constants, createCipheriv, publicEncrypt, randomBytes } from 'node:crypto';
import { randomId } from '../../util/tokens.js';
import { type Content, element, serialize, type Serialized, type XmlElement } from '../../xml/build.js';
import {
  type Cipher,
  CIPHERS,
  DIGESTS,
  ELEMENT_TYPE,
  ENCRYPTED_KEY_TYPE,
  KEY_TRANSPORTS,
  KEY_WRAPS,
  type KeyEncryption,
  type KeyWrap,
  MASK_FUNCTIONS,
} from '../algorithms.js';
import type { Hash } from '../keystore/private-key.js';
import { keyInfo } from '../signing/sign.js';
import { isBareKey } from '../x509/bare-key.js';
import type { Certificate } from '../x509/certificate.js';
import { wrapByAgreement } from './key-agreement.js';
import { encryptOaep } from './oaep.js';

/**
 * Where the EncryptedKey goes: inside the EncryptedData's KeyInfo (INLINE), or as the EncryptedData's sibling (PEER).
 */
export const KEY_PLACEMENTS = ['INLINE', 'PEER'] as const;

export interface EncryptionSettings {
  readonly certificate: Certificate;
  /** The recipient's entity ID. */
  readonly recipient: string;
  readonly keyTransport: KeyEncryption;
  /** Used only with ECDH_ES. The default is AES-256 key wrap. */
  readonly keyWrap?: KeyWrap;
  /** The defaults are SHA-1 for RSA_OAEP and SHA-256 for RSA_OAEP_11. Only RSA_OAEP_11 can specify a mask function. */
  readonly oaepDigest?: Hash;
  readonly oaepMask?: Hash;
  readonly cipher: Cipher;
  readonly placement: (typeof KEY_PLACEMENTS)[number];
}

export type EncryptedName = 'saml:EncryptedAssertion' | 'saml:EncryptedID' | 'saml:EncryptedAttribute';

const cipherData = (bytes: Buffer): XmlElement =>
  element('xenc:CipherData', {}, element('xenc:CipherValue', {}, bytes.toString('base64')));

const encryptionMethod = (uri: string, ...parameters: Content[]): XmlElement =>
  element('xenc:EncryptionMethod', { Algorithm: uri }, parameters);

/** Encrypts the content key, and returns the children of its EncryptedKey element. */
function encryptedKeyContent(
  contentKey: Buffer,
  { keyTransport, certificate, recipient, keyWrap = 'KW_AES_256', ...settings }: EncryptionSettings,
): Content {
  if (keyTransport === 'ECDH_ES') {
    const [wrappedKey, agreement] = wrapByAgreement(contentKey, certificate, recipient, keyWrap);
    return [encryptionMethod(KEY_WRAPS[keyWrap].uri), element('ds:KeyInfo', {}, agreement), cipherData(wrappedKey)];
  }
  const { uri } = KEY_TRANSPORTS[keyTransport];
  const key = certificate.publicKey;
  // If the recipient published only a public key, its certificate is Signet's own placeholder, which is not sent.
  const recipientKeyInfo = !isBareKey(certificate.summary) && keyInfo([certificate]);
  if (keyTransport === 'RSA1_5')
    return [
      encryptionMethod(uri),
      recipientKeyInfo,
      cipherData(publicEncrypt({ key, padding: constants.RSA_PKCS1_PADDING }, contentKey)),
    ];
  const hasMgfElement = keyTransport === 'RSA_OAEP_11';
  const digest = settings.oaepDigest ?? (hasMgfElement ? 'sha256' : 'sha1');
  const mask = hasMgfElement ? (settings.oaepMask ?? 'sha256') : 'sha1';
  const method = encryptionMethod(
    uri,
    element('ds:DigestMethod', { Algorithm: DIGESTS[digest].uri }),
    hasMgfElement && element('xenc11:MGF', { Algorithm: MASK_FUNCTIONS[mask].uri }),
  );
  return [method, recipientKeyInfo, cipherData(encryptOaep(contentKey, key, digest, mask))];
}

/**
 * Encrypts the elements of one message. They share one new content key (the AES key that encrypts the XML), so that the
 * recipient needs only one private-key operation.
 */
export class Encryptor {
  private readonly key: Buffer;
  private readonly encryptedKeyChildren: Content;

  constructor(private readonly settings: EncryptionSettings) {
    this.key = randomBytes(CIPHERS[settings.cipher].keyBytes);
    this.encryptedKeyChildren = encryptedKeyContent(this.key, settings);
  }

  encrypt(name: EncryptedName, content: XmlElement | Serialized): XmlElement {
    const dataId = randomId();
    const keyId = randomId();
    const isInline = this.settings.placement === 'INLINE';
    const encryptedKeyElement = this.encryptedKey(keyId, isInline ? undefined : dataId);
    const data = element(
      'xenc:EncryptedData',
      { Id: dataId, Type: ELEMENT_TYPE },
      encryptionMethod(CIPHERS[this.settings.cipher].uri),
      element(
        'ds:KeyInfo',
        {},
        isInline ? encryptedKeyElement : element('ds:RetrievalMethod', { Type: ENCRYPTED_KEY_TYPE, URI: `#${keyId}` }),
      ),
      cipherData(this.encipher(serialize(content))),
    );
    return element(name, {}, data, !isInline && encryptedKeyElement);
  }

  private encipher(plaintext: string): Buffer {
    const { name, ivBytes, gcm } = CIPHERS[this.settings.cipher];
    const iv = randomBytes(ivBytes);
    const cipher = createCipheriv(name, this.key, iv);
    const parts = [iv, cipher.update(plaintext, 'utf8'), cipher.final()];
    return Buffer.concat(gcm ? [...parts, (cipher as CipherGCM).getAuthTag()] : parts);
  }

  /** `dataId` is given only for a sibling EncryptedKey, which refers back to its EncryptedData. */
  private encryptedKey(id: string, dataId: string | undefined): XmlElement {
    return element(
      'xenc:EncryptedKey',
      { Id: id, Recipient: this.settings.recipient },
      this.encryptedKeyChildren,
      dataId && element('xenc:ReferenceList', {}, element('xenc:DataReference', { URI: `#${dataId}` })),
    );
  }
}
