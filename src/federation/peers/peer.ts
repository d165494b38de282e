import type { SecureContext } from 'node:tls';
import { TrustEngine } from '../../security/cert-path/trust-engine.js';
import { Certificate } from '../../security/x509/certificate.js';
import { memoize } from '../../util/memoize.js';
import type { RoleMetadata } from '../metadata/model.js';
import type { ScopePolicy } from './scopes.js';
import type { PeerRules, PeerSettings } from './settings.js';
import type { RevocationService } from './source.js';
import type { PeerTemplates } from './templates.js';

/**
 * One entity in one role: its metadata, together with the settings and rules that the admin's configuration gives it.
 */
export interface Peer {
  readonly entityId: string;
  readonly metadata: RoleMetadata;
  readonly settings: PeerSettings;
  readonly rules: PeerRules;
  /**
   * The name of the quota that this peer's records in the store count against. A peer normally has its own quota, but
   * the publisher of a metadata URL could add any number of peers. The peers that appear after the URL's first fetch
   * therefore share one quota, unless the admin or a federation chose them.
   */
  readonly quotaGroup: string;
  /** True if the peer's metadata comes from a file or is signed. */
  readonly hasTrustedSource: boolean;
  /** The service that fetches CRLs and OCSP answers. It is absent if this peer needs no live revocation checks. */
  readonly revocations?: RevocationService;
  /** The client certificate and the CAs for SOAP calls to this peer, if the admin has set either. */
  readonly soapTls?: SecureContext;
  /** For an SP, the assertion templates that apply to it. */
  readonly templates?: PeerTemplates;
  /** For an IdP, the domains whose users it may assert. If absent, it may assert any. */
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

/**
 * Returns the peer's display name in the first of `languages` that has one, or else the peer's default name.
 * `languages` holds lower-case tags, in the user's order of preference.
 */
export function localizedNameOf(peer: Peer, languages: readonly string[]): string {
  const names = peer.rules.displayName === undefined ? peer.metadata.names : undefined;
  const tags = names ? Object.keys(names) : [];
  for (const language of names ? languages : []) {
    const primarySubtag = mainLanguage(language);
    const name =
      names?.[tags.find((tag) => tag === language) ?? tags.find((tag) => mainLanguage(tag) === primarySubtag) ?? ''];
    if (name) return name;
  }
  return displayNameOf(peer);
}

/** Returns a language tag's primary subtag, such as "de" for "de-ch". */
export const mainLanguage = (tag: string): string => tag.replace(/-.*/, '');

export const displayOf = (peer: Peer, languages: readonly string[]): PeerDisplay => ({
  name: localizedNameOf(peer, languages),
  logo: peer.rules.logo ?? peer.metadata.logo,
});

/**
 * Returns the peer's trust engine, which decides whether a certificate may sign for this peer. It is built on first
 * use, so that the certificates of a large federation's unused members are not parsed.
 */
export const trustEngineOf = memoize(({ metadata, settings, rules, revocations }: Peer): TrustEngine => {
  const certificates = metadata.signingCertificates.map(({ base64 }) => Certificate.parse(base64));
  const legacy = settings.allowLegacyAlgorithms;
  const policies = rules.certificatePolicies;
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
