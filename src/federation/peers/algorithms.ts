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

/** Returns undefined if the peer declares algorithms, and Signet would choose none of them. */
function signatureInCommon(
  key: KeyProperties,
  { signatures }: DeclaredAlgorithms = {},
  blocked?: readonly string[],
): SignatureAlgorithm | undefined {
  const isDeclared = (own: SignatureAlgorithm): boolean =>
    signatures?.some(({ name, bits = [0, Infinity] }) => name === own && key.bits >= bits[0] && key.bits <= bits[1]) ??
    true;
  return signatureAlgorithmsFor(key, blocked).find(isDeclared);
}

/**
 * Returns the settings with the signature and digest algorithms that the peer declares. With none in common, Signet
 * keeps its own, so a peer's metadata can never select a weak algorithm.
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
  const allowed = ([hash, 'sha256', 'sha384', 'sha512'] as const).filter((name) => !isBlocked(name, blocked));
  const digest = (signingKey && allowed.find((name) => algorithms?.digests?.includes(name))) ?? allowed[0] ?? hash;
  if (signatureAlgorithm === settings.signatureAlgorithm && digest === hash) return settings;
  return Object.freeze({ ...settings, signatureAlgorithm, ...(digest !== hash && { digestAlgorithm: digest }) });
}
