import { setImmediate } from 'node:timers/promises';
import { groupBy } from '../../base/groups.js';
import type { MetadataDocument } from '../../metadata/model.js';
import type { PeerDirectory } from '../../peers/directory.js';
import type { MetadataHistory } from '../../peers/history.js';
import { resolvePeers } from '../../peers/resolve.js';
import type { PeerSettings } from '../../peers/settings.js';
import type { PeerSource, MdqService, Reporter, RevocationService } from '../../peers/source.js';
import type { EndpointPlan } from '../endpoints.js';
import { expiryProblem, memberExpiryProblem, expiryThresholds } from './expiry.js';
import type { Findings } from '../reading/findings.js';
import { peerWarnings } from '../checks/peer-doubts.js';
import type { DeclaredSource } from './sources.js';
import { checkSource } from './source-checks.js';
import { SourceFindings } from './source-findings.js';

export interface LoadedSource {
  readonly source: DeclaredSource;
  /** Undefined while a URL has not been fetched. */
  readonly document?: MetadataDocument;
  readonly history?: MetadataHistory;
  readonly service?: MdqService;
  readonly revocations?: RevocationService;
}

/** Logins get a turn between so many peers of a large federation. */
const PEERS_PER_TURN = 250;

function mergedSettings({ own }: EndpointPlan, { declared }: DeclaredSource): PeerSettings {
  const { overrides } = declared.value;
  if (Object.keys(overrides).length === 0) return own.settings;
  const shared = own.settings.allowLegacyAlgorithms.filter((name) => name === 'RSA1_5');
  const legacy = overrides.allowLegacyAlgorithms && {
    allowLegacyAlgorithms: [...overrides.allowLegacyAlgorithms, ...shared],
  };
  return Object.freeze({ ...own.settings, ...overrides, ...legacy });
}

export function sourceFor(
  plan: EndpointPlan,
  { source, document, history, service, revocations }: LoadedSource,
): PeerSource {
  const { declared, rules, template, remote = source.query } = source;
  const { entityIds, scopes, overrides } = declared.value;
  const [{ own }, merged] = [plan, mergedSettings(plan, source)];
  const isConfigured = (overrides.signatureAlgorithm ?? plan.declared.value.signatureAlgorithm) !== undefined;
  // Whether a queried peer shares its CA with another cannot be known, so only the admin’s subjects make it an anchor.
  const isUnanchored = service && rules.signerSubjects.length === 0;
  return {
    settings: isUnanchored ? Object.freeze({ ...merged, certPathValidationEnabled: false }) : merged,
    rules,
    document,
    entityIds,
    template,
    scopes,
    signingKey: isConfigured ? undefined : own.credentials.signing?.certificate.summary.key,
    responseBindings: own.role === 'idp' ? own.responseBindings : undefined,
    service,
    revocations,
    fetched: remote && { url: remote.url, isSigned: remote.options.signers.length > 0, history },
  };
}

/** An endpoint’s peers, with every finding about them placed at the SamlMetadata that it concerns. */
export async function loadPeers(
  plan: EndpointPlan,
  sources: ReadonlyMap<PeerSource, DeclaredSource>,
  findings: Findings,
  now: number,
): Promise<PeerDirectory> {
  const findingsBySource = new Map(
    [...sources].map(([source, declared]) => [source, new SourceFindings(declared, findings)]),
  );
  const report: Reporter = (severity, source, found) => {
    if (severity === 'clash') findingsBySource.get(source)?.fault(['signerSubjects'], found);
    else findingsBySource.get(source)?.warn([found.code, () => found]);
  };
  const directory = resolvePeers({ key: plan.own.key, templates: plan.templates }, [...sources.keys()], report);
  const bySource = groupBy(directory.all, ({ rules }) => [rules]);
  let seen = 0;
  for (const [source, declared] of sources) {
    const peers = bySource.get(source.rules) ?? [];
    checkSource(plan, declared, source, peers, findings);
    const [{ isStatic }, sourceFindings] = [declared, findingsBySource.get(source)];
    // `assemble` reports this. It is judged again here, since a source may have been taken up long before now.
    const documentExpiry = source.document && expiryProblem(source.document, isStatic, now);
    for (const peer of plan.keysUnknown || documentExpiry?.code === 'METADATA_EXPIRED' ? [] : peers) {
      if (++seen % PEERS_PER_TURN === 0) await setImmediate();
      const { validUntil, signingCertificates, encryptionKeys } = peer.metadata;
      findings.expireAt(now, ...expiryThresholds(validUntil));
      for (const { notAfter } of [...signingCertificates, ...encryptionKeys.map(({ certificate }) => certificate)])
        findings.expireAt(now, ...expiryThresholds(notAfter));
      const memberExpiry = isStatic && !documentExpiry ? memberExpiryProblem(peer, now) : undefined;
      // An aggregate may carry lapsed members that nobody here needs, but one that the admin named is missed.
      if (memberExpiry?.code === 'METADATA_EXPIRED' && source.entityIds)
        findings.peerError(declared.declared.json.place([declared.from]), memberExpiry);
      else for (const warning of peerWarnings(plan.own, peer, now)) sourceFindings?.warn(warning);
      if (memberExpiry?.code === 'METADATA_EXPIRING') sourceFindings?.warn([memberExpiry.code, () => memberExpiry]);
    }
    sourceFindings?.close();
  }
  return directory;
}
