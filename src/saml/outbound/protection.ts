import type { EncryptionKey } from '../../federation/metadata/model.js';
import type { Peer } from '../../federation/peers/peer.js';
import type { PeerSettings } from '../../federation/peers/settings.js';
import { CIPHERS, isBlocked, KEY_TRANSPORTS, KEY_WRAPS, namesOf } from '../../security/algorithms.js';
import type { EncryptionSettings } from '../../security/encryption/encrypt.js';
import type { Credential } from '../../security/keystore/private-key.js';
import { keyInfo, type Signer } from '../../security/signing/sign.js';
import { Certificate } from '../../security/x509/certificate.js';
import { describeKey, isShortRsa, isSupportedKey } from '../../security/x509/keys.js';
import { SignetError } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { reusable } from '../../xml/build.js';
import type { LocalParty } from '../endpoint.js';

/**
 * The two forms of a credential's KeyInfo: `alone` has only the signer's certificate, and `imprinted` has the whole
 * chain, for the imprintCertificates setting.
 */
const keyInfosOf = memoize(({ certificate, chain }: Credential) => ({
  alone: reusable(keyInfo([certificate])),
  imprinted: reusable(keyInfo(chain)),
}));

export function signerFor({ credentials: { signing }, key: endpointName }: LocalParty, settings: PeerSettings): Signer {
  if (!signing) throw new Error(`The endpoint "${endpointName}" is set to sign, but was loaded without a key.`);
  const { alone: leafOnly, imprinted: withChain } = keyInfosOf(signing);
  return {
    key: signing.key,
    algorithm: settings.signatureAlgorithm,
    digest: settings.digestAlgorithm,
    keyInfo: settings.imprintCertificates ? withChain : leafOnly,
  };
}

/**
 * True if the endpoint's metadata publishes a CA certificate instead of the signing certificate. Peers then need the
 * signing certificate in each message, and the Redirect binding cannot carry a certificate.
 */
export function publishesOnlyCa({ credentials: { signing, publishedSigning } }: LocalParty): boolean {
  const signerFingerprint = signing?.certificate.summary.keyFingerprint;
  return (
    signerFingerprint !== undefined &&
    !publishedSigning.some(({ summary }) => summary.keyFingerprint === signerFingerprint)
  );
}

/**
 * Returns the peer's keys that Signet can encrypt to: its RSA keys, or its EC keys if it has no usable RSA key or the
 * admin asks for ECDH_ES. RSA is preferred, because an EC key with no `use` attribute is often meant only for signing.
 */
export function usableEncryptionKeys({ metadata, settings }: Peer): EncryptionKey[] {
  const { allowLegacyAlgorithms, keyEncryptionAlgorithm, blockedAlgorithms } = settings;
  const ofType = (type: string): EncryptionKey[] =>
    metadata.encryptionKeys.filter(
      ({ certificate: { key } }) =>
        key.type === type && isSupportedKey(key) && (allowLegacyAlgorithms.includes('RSA_1024') || !isShortRsa(key)),
    );
  const rsa = keyEncryptionAlgorithm === 'ECDH_ES' ? [] : ofType('rsa');
  return rsa.length > 0 || isBlocked('ECDH_ES', blockedAlgorithms) ? rsa : ofType('ec');
}

/** Returns the first usable key in the peer's metadata, preferring one that has not expired. */
function encryptionKeyOf(peer: Peer, now: number): EncryptionKey {
  const { entityId, metadata } = peer;
  const usable = usableEncryptionKeys(peer);
  const chosen = usable.find(({ certificate }) => certificate.notAfter >= now) ?? usable[0];
  if (chosen) return chosen;
  throw new SignetError(
    'ENCRYPTION_KEY_MISSING',
    `The metadata of ${entityId} has no usable encryption key, and nothing is sent in the clear instead.`,
    {
      expected: `EC on a NIST P-curve${peer.settings.keyEncryptionAlgorithm === 'ECDH_ES' ? '' : ', or RSA of at least 2048 bits, or 1024 with RSA_1024 in allowLegacyAlgorithms'}`,
      received: metadata.encryptionKeys.map(({ certificate }) => describeKey(certificate.key)).join(', ') || 'none',
    },
  );
}

const certificateOf = memoize((key: EncryptionKey) => Certificate.parse(key.certificate.base64));

/**
 * Returns the first algorithm in `table` that is neither legacy nor blocked, and that the peer's metadata lists for the
 * key. If the metadata lists no such algorithm, the first that is neither legacy nor blocked is returned.
 */
function preferredAlgorithm<Name extends string>(
  table: Record<Name, { uri: string; legacy?: string }>,
  { methods }: EncryptionKey,
  { settings }: Peer,
): Name {
  const supported = namesOf(table).filter(
    (name) => !table[name].legacy && !isBlocked(name, settings.blockedAlgorithms),
  );
  const name = supported.find((candidate) => methods.includes(table[candidate].uri)) ?? supported[0];
  if (name) return name;
  throw new SignetError(
    'ALGORITHM_BLOCKED',
    `blockedAlgorithms leaves none of ${namesOf(table).join(', ')} to encrypt with.`,
  );
}

export function encryptionSettingsFor(peer: Peer, now: number): EncryptionSettings {
  const key = encryptionKeyOf(peer, now);
  const { encryptionAlgorithm, keyEncryptionAlgorithm, oaepDigest, oaepMask, keyPlacement } = peer.settings;
  const common = {
    certificate: certificateOf(key),
    recipient: peer.entityId,
    cipher: encryptionAlgorithm ?? preferredAlgorithm(CIPHERS, key, peer),
    placement: keyPlacement,
  };
  if (key.certificate.key.type === 'ec' || keyEncryptionAlgorithm === 'ECDH_ES')
    return { ...common, keyTransport: 'ECDH_ES', keyWrap: preferredAlgorithm(KEY_WRAPS, key, peer) };
  const keyTransport = keyEncryptionAlgorithm ?? preferredAlgorithm(KEY_TRANSPORTS, key, peer);
  // An OAEP hash that is not configured comes from the peer's metadata, or else is OAEP's own default, SHA-1. If
  // keyEncryptionAlgorithm is configured, such a hash stays undefined instead, so that `Encryptor` applies its default.
  const listedOaep = keyEncryptionAlgorithm ? undefined : (key.oaep?.[keyTransport] ?? {});
  return {
    ...common,
    keyTransport,
    oaepDigest: oaepDigest ?? (listedOaep && (listedOaep.digest ?? 'sha1')),
    oaepMask: oaepMask ?? (listedOaep && (listedOaep.mask ?? 'sha1')),
  };
}
