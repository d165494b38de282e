import { type Attributes, unmetRequirement } from '../base/attributes.js';
import { memoize } from '../base/memo.js';
import { formatInstant } from '../base/text.js';
import { SignetError } from '../errors.js';
import { Certificate } from '../pki/certificate.js';
import { Trust } from '../pki/trust.js';
import type { Endpoint, Peer } from './endpoint.js';

export const isCurrent = ({ metadata }: Peer, now: number): boolean => now < (metadata.validUntil ?? Infinity);

export const admits = ({ rules }: Peer, attributes: Attributes): boolean =>
  unmetRequirement(rules.requireAttributes, attributes) === undefined;

/** A session counts only while its IdP is still a peer, with current metadata, that would let this user in. */
export function stillVouchesFor(sp: Endpoint, login: { issuer: string; attributes: Attributes }, now: number): boolean {
  const peer = sp.peers.get(login.issuer);
  return peer !== undefined && isCurrent(peer, now) && admits(peer, login.attributes);
}

export function requirePeer(endpoint: Endpoint, entityId: string, now: number): Peer {
  const peer = endpoint.peers.get(entityId);
  if (peer && isCurrent(peer, now)) return peer;
  if (peer)
    throw new SignetError(
      'METADATA_EXPIRED',
      `The metadata of ${entityId} expired at ${formatInstant(peer.metadata.validUntil ?? 0)}.`,
    );
  const count = endpoint.peers.size;
  const expected = count > 5 ? `one of ${count} peers` : [...endpoint.peers.keys()].join(' or ') || 'no peer is loaded';
  const hint = count > 5 ? '' : [...endpoint.peers.keys()].map((known) => nearMiss(known, entityId)).join('');
  throw new SignetError('ISSUER_UNKNOWN', `The entity ID is not a peer of "${endpoint.key}".${hint}`, {
    expected,
    received: entityId,
  });
}

/** Names the small differences that an eye passes over. */
export function nearMiss(expected: string, received: string): string {
  const differences: Record<string, (text: string) => string> = {
    'a trailing slash': (text) => text.replace(/\/$/, ''),
    'letter case': (text) => text.toLowerCase(),
    'http and https': (text) => text.replace(/^https:/, 'http:'),
    'white space': (text) => text.replace(/\s/g, ''),
  };
  const found = Object.entries(differences).find(([, without]) => without(expected) === without(received));
  return found ? ` The two differ only by ${found[0]}.` : '';
}

export const displayNameOf = (peer: Peer): string => peer.metadata.displayName ?? peer.entityId;

/** Certificates are parsed at a peer's first message, so that a large federation costs nothing until it is used. */
export const trustOf = memoize(
  ({ metadata, settings, rules }: Peer): Trust =>
    new Trust({
      certificates: metadata.signingCertificates.map(({ base64 }) => Certificate.parse(base64)),
      validatePaths: settings.certPathValidationEnabled,
      signerSubjects: rules.signerSubjects,
      crls: rules.crls,
      legacy: settings.allowLegacyAlgorithms,
    }),
);

export function requireAccess({ entityId, rules }: Peer, attributes: Attributes): void {
  const unmet = unmetRequirement(rules.requireAttributes, attributes);
  if (unmet !== undefined)
    throw new SignetError(
      'ACCESS_DENIED',
      `The user has no value of "${unmet}" that requireAttributes lists for ${entityId}.`,
    );
}
