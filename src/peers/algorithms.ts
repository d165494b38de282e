import type { DeclaredAlgorithms, RoleMetadata } from '../metadata/model.js';
import type { KeyProperties } from '../pki/keys.js';
import { isBlocked, namesOf, type SignatureAlgorithm, SIGNATURES } from '../xmlsec/algorithms.js';
import type { PeerSettings } from './settings.js';
import type { PeerSource } from './source.js';

/** The signatures that a key can make and that Signet would choose by itself, the default first. */
export function signatureAlgorithmsFor(
  { type, bits }: KeyProperties,
  blocked?: readonly string[],
): SignatureAlgorithm[] {
  const matchingHash = type !== 'ec' || bits === 256 ? 'sha256' : bits === 384 ? 'sha384' : 'sha512';
  const usable = namesOf(SIGNATURES).filter((name) => {
    const algorithm = SIGNATURES[name];
    return algorithm.key === type && !('legacy' in algorithm) && !isBlocked(name, blocked);
  });
  // Few peers can verify PSS.
  const rank = (name: SignatureAlgorithm): number =>
    name === 'RSA_PSS_SHA256' ? 2 : Number(SIGNATURES[name].hash !== matchingHash);
  return usable.sort((a, b) => rank(a) - rank(b));
}

/** Undefined where the peer declares some, and none that Signet would choose. */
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
 * The settings with the signature and digest that the peer declares. With none in common, Signet’s own stand: nothing
 * in a peer’s metadata makes it use a weak one.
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
