import { isBlocked, namesOf, type SignatureAlgorithm, SIGNATURES } from '../../security/algorithms.js';
import type { KeyProperties } from '../../security/x509/keys.js';
import type { DeclaredAlgorithms, RoleMetadata } from '../metadata/model.js';
import type { PeerSettings } from './settings.js';
import type { PeerSource } from './source.js';

/**
 * Returns the signature algorithms that a key supports and that Signet may choose automatically, with the default
 * first.
 */
export function signatureAlgorithmsFor(
  { type, bits }: KeyProperties,
  blocked?: readonly string[],
): SignatureAlgorithm[] {
  // An EC key prefers the hash whose size matches its curve, and any other key prefers SHA-256.
  const matchingHash = type !== 'ec' || bits === 256 ? 'sha256' : bits === 384 ? 'sha384' : 'sha512';
  const usable = namesOf(SIGNATURES).filter((name) => {
    const algorithm = SIGNATURES[name];
    return algorithm.key === type && !('legacy' in algorithm) && !isBlocked(name, blocked);
  });
  // PSS ranks last, because few peers can verify it.
  const rank = (name: SignatureAlgorithm): number =>
    name === 'RSA_PSS_SHA256' ? 2 : Number(SIGNATURES[name].hash !== matchingHash);
  return usable.sort((a, b) => rank(a) - rank(b));
}

/**
 * Returns Signet's most preferred signature algorithm for this key that the peer accepts, if there is one. A peer that
 * declares no algorithms accepts all of them.
 */
function signatureInCommon(
  key: KeyProperties,
  { signatures }: DeclaredAlgorithms = {},
  blocked?: readonly string[],
): SignatureAlgorithm | undefined {
  const isDeclared = (algorithmName: SignatureAlgorithm): boolean =>
    signatures?.some(
      ({ name, bits = [0, Infinity] }) => name === algorithmName && key.bits >= bits[0] && key.bits <= bits[1],
    ) ?? true;
  return signatureAlgorithmsFor(key, blocked).find(isDeclared);
}

/**
 * Returns the settings with signature and digest algorithms chosen from those that the peer declares. If the peer
 * declares none that Signet would choose, Signet keeps its defaults, so metadata can never select a weak algorithm.
 */
export function withDeclaredAlgorithms(
  { settings, signingKey }: PeerSource,
  { algorithms }: RoleMetadata,
): PeerSettings {
  const { blockedAlgorithms: blocked } = settings;
  if (!algorithms && !blocked) return settings;
  const signatureAlgorithm =
    (signingKey && signatureInCommon(signingKey, algorithms, blocked)) ?? settings.signatureAlgorithm;
  const { hash } = SIGNATURES[signatureAlgorithm];
  const allowedDigests = ([hash, 'sha256', 'sha384', 'sha512'] as const).filter((name) => !isBlocked(name, blocked));
  // If the admin has set `signatureAlgorithm`, the configuration loader omits `signingKey`. The peer's declared
  // signature and digest algorithms are then both ignored.
  const digest =
    (signingKey && allowedDigests.find((name) => algorithms?.digests?.includes(name))) ?? allowedDigests[0] ?? hash;
  if (signatureAlgorithm === settings.signatureAlgorithm && digest === hash) return settings;
  return Object.freeze({ ...settings, signatureAlgorithm, ...(digest !== hash && { digestAlgorithm: digest }) });
}
