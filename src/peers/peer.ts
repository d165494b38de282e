import { memoize } from '../base/memo.js';
import type { RoleMetadata } from '../metadata/model.js';
import { Certificate } from '../pki/certificate.js';
import { TrustEngine } from '../pki/trust.js';
import type { ScopePolicy } from './scopes.js';
import type { PeerRules, PeerSettings } from './settings.js';
import type { RevocationService } from './source.js';
import type { PeerTemplates } from './templates.js';

/** One entity in one role: what its metadata says, and what the admin’s configuration makes of that. */
export interface Peer {
  readonly entityId: string;
  readonly metadata: RoleMetadata;
  readonly settings: PeerSettings;
  readonly rules: PeerRules;
  /** Whose share of the store it uses: its own, or its source’s where the publisher could add any number like it. */
  readonly quotaGroup: string;
  /** Its source is a file, or signed. */
  readonly hasTrustedSource: boolean;
  readonly revocations?: RevocationService;
  /** What an SP gets. */
  readonly templates?: PeerTemplates;
  /** Whom an IdP speaks for. Without it, anyone. */
  readonly scopes?: ScopePolicy;
}

export const hasCurrentMetadata = ({ metadata }: Peer, now: number): boolean => now < (metadata.validUntil ?? Infinity);

/** How a peer is shown to users. */
export interface PeerDisplay {
  readonly name: string;
  /** An https or data URL. */
  readonly logo?: string;
}

export const displayNameOf = ({ rules, metadata, entityId }: Peer): string =>
  rules.displayName ?? metadata.displayName ?? entityId;

/** `languages`: the user’s, in lower case, the preferred first. */
export function localizedNameOf(peer: Peer, languages: readonly string[]): string {
  const names = peer.rules.displayName === undefined ? peer.metadata.names : undefined;
  const tags = names ? Object.keys(names) : [];
  for (const language of names ? languages : []) {
    const main = mainLanguage(language);
    const name = names?.[tags.find((tag) => tag === language) ?? tags.find((tag) => mainLanguage(tag) === main) ?? ''];
    if (name) return name;
  }
  return displayNameOf(peer);
}

export const mainLanguage = (tag: string): string => tag.replace(/-.*/, '');

export const displayOf = (peer: Peer, languages: readonly string[]): PeerDisplay => ({
  name: localizedNameOf(peer, languages),
  logo: peer.rules.logo ?? peer.metadata.logo,
});

/** Certificates are parsed at a peer's first message, so that a large federation costs nothing until it is used. */
export const trustEngineOf = memoize(({ metadata, settings, rules, revocations }: Peer): TrustEngine => {
  const certificates = metadata.signingCertificates.map(({ base64 }) => Certificate.parse(base64));
  const [legacy, policies] = [settings.allowLegacyAlgorithms, rules.certificatePolicies];
  return new TrustEngine({
    certificates,
    validatePaths: settings.certPathValidationEnabled,
    signerSubjects: rules.signerSubjects,
    crls: rules.crls,
    live: revocations?.viewFor(rules, certificates, legacy),
    policy: policies && { policies, requireExplicitPolicy: true },
    legacy,
    blocked: settings.blockedAlgorithms,
  });
});
