import { setImmediate } from 'node:timers/promises';
import type { MetadataDocument } from '../../federation/metadata/model.js';
import type { PeerDirectory } from '../../federation/peers/directory.js';
import type { MetadataHistory } from '../../federation/peers/history.js';
import { resolvePeers } from '../../federation/peers/resolve.js';
import type { PeerSettings } from '../../federation/peers/settings.js';
import type { MdqService, PeerSource, Reporter, RevocationService } from '../../federation/peers/source.js';
import { groupBy } from '../../util/group-by.js';
import { peerWarnings } from '../checks/peer-warnings.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import type { Findings } from '../reading/findings.js';
import { expiryProblem, expiryThresholds, memberExpiryProblem } from './expiry.js';
import { checkSource } from './source-checks.js';
import { SourceFindings } from './source-findings.js';
import type { DeclaredSource } from './sources.js';

/** A metadata source, together with what has been read or fetched for it so far. */
export interface LoadedSource {
  readonly source: DeclaredSource;
  /** Undefined until the source's URL has been fetched. */
  readonly document?: MetadataDocument;
  /** For a metadata URL, when it first listed each of its entity IDs, URLs, CAs and scopes. */
  readonly history?: MetadataHistory;
  readonly mdqService?: MdqService;
  readonly revocations?: RevocationService;
}

/** The checks yield to the event loop after this many peers, so that a large federation does not stall logins. */
const PEERS_PER_TURN = 250;

/** Returns the endpoint's settings with the source's overrides applied. */
function mergedSettings({ endpoint }: EndpointPlan, { declared }: DeclaredSource): PeerSettings {
  const { overrides } = declared.value;
  if (Object.keys(overrides).length === 0) return endpoint.settings;
  // An override replaces the list of legacy algorithms, but cannot remove RSA1_5. That algorithm is allowed or refused
  // for the whole endpoint, because all peers encrypt to the same key.
  const endpointWideLegacy = endpoint.settings.allowLegacyAlgorithms.filter((name) => name === 'RSA1_5');
  const legacy = overrides.allowLegacyAlgorithms && {
    allowLegacyAlgorithms: [...overrides.allowLegacyAlgorithms, ...endpointWideLegacy],
  };
  // `authnRequest` is merged, so that overriding one of its properties does not turn off the endpoint's forceAuthn.
  const request = overrides.authnRequest && {
    authnRequest: { ...endpoint.settings.authnRequest, ...overrides.authnRequest },
  };
  return Object.freeze({ ...endpoint.settings, ...overrides, ...legacy, ...request });
}

/** Returns a metadata source as one endpoint sees it, with that endpoint's settings and signing key. */
export function sourceFor(
  plan: EndpointPlan,
  { source, document, history, mdqService, revocations }: LoadedSource,
): PeerSource {
  // `remote` is the metadata URL, or else the MDQ service (`query`). It is undefined if nothing is fetched.
  const { declared, rules, template, remote = source.query } = source;
  const { entityIds, scopes, overrides } = declared.value;
  const { endpoint } = plan;
  const merged = mergedSettings(plan, source);
  const isAlgorithmConfigured = (overrides.signatureAlgorithm ?? plan.declared.value.signatureAlgorithm) !== undefined;
  // Without signerSubjects, peers that share a CA could sign as each other. An MDQ service does not list its peers, so
  // Signet cannot detect a shared CA there, and turns path validation off unless the admin has set signerSubjects.
  const skipsPathValidation = mdqService && rules.signerSubjects.length === 0;
  return {
    settings: skipsPathValidation ? Object.freeze({ ...merged, certPathValidationEnabled: false }) : merged,
    rules,
    document,
    entityIds,
    template,
    scopes,
    // Unless the admin set signatureAlgorithm, Signet chooses an algorithm for each peer from the key's type and size.
    signingKey: isAlgorithmConfigured ? undefined : endpoint.credentials.signing?.certificate.summary.key,
    responseBindings: endpoint.role === 'idp' ? endpoint.responseBindings : undefined,
    mdqService,
    revocations,
    soapTls: plan.soapTls?.get(declared.key),
    fetched: remote && { url: remote.url, isSigned: remote.options.signers.length > 0, history },
  };
}

/** Resolves an endpoint's peers, and reports each finding at the SamlMetadata object that it concerns. */
export async function loadPeers(
  plan: EndpointPlan,
  sources: ReadonlyMap<PeerSource, DeclaredSource>,
  findings: Findings,
  now: number,
): Promise<PeerDirectory> {
  const findingsBySource = new Map(
    [...sources].map(([source, declaredSource]) => [source, new SourceFindings(declaredSource, findings)]),
  );
  const report: Reporter = (severity, source, problem) => {
    // A clash means that peers share a CA as their trust anchor, which the admin resolves by setting signerSubjects.
    if (severity === 'clash') findingsBySource.get(source)?.error(['signerSubjects'], problem);
    else findingsBySource.get(source)?.warn([problem.code, () => problem]);
  };
  const directory = resolvePeers({ key: plan.endpoint.key, templates: plan.templates }, [...sources.keys()], report);
  // Each source has its own `rules` object, which its peers share, so that object identifies a peer's source.
  const peersByRules = groupBy(directory.all, ({ rules }) => [rules]);
  let checkedPeers = 0;
  for (const [source, declaredSource] of sources) {
    const peers = peersByRules.get(source.rules) ?? [];
    checkSource(plan, declaredSource, source, peers, findings);
    const { isStatic } = declaredSource;
    const sourceFindings = findingsBySource.get(source);
    // The expiry is computed again here, because the source may have been loaded long ago.
    const documentExpiryProblem = source.document && expiryProblem(source.document, isStatic, now);
    // The peers are skipped if the endpoint's keys failed to load, or if the whole document has expired, which
    // config/assemble.ts reports.
    for (const peer of plan.keysUnknown || documentExpiryProblem?.code === 'METADATA_EXPIRED' ? [] : peers) {
      if (++checkedPeers % PEERS_PER_TURN === 0) await setImmediate();
      const { validUntil, signingCertificates, encryptionKeys } = peer.metadata;
      findings.markStaleAtNext(now, ...expiryThresholds(validUntil));
      for (const { notAfter } of [...signingCertificates, ...encryptionKeys.map(({ certificate }) => certificate)])
        findings.markStaleAtNext(now, ...expiryThresholds(notAfter));
      const peerExpiryProblem = isStatic && !documentExpiryProblem ? memberExpiryProblem(peer, now) : undefined;
      // An expired entity in an aggregate is only a warning, because it might not be needed here. If the admin listed
      // it in entityIds, its expiry is an error.
      if (peerExpiryProblem?.code === 'METADATA_EXPIRED' && source.entityIds)
        findings.nonFatalError(declaredSource.declared.json.place([declaredSource.sourceProperty]), peerExpiryProblem);
      else for (const warning of peerWarnings(plan.endpoint, peer, now)) sourceFindings?.warn(warning);
      if (peerExpiryProblem?.code === 'METADATA_EXPIRING')
        sourceFindings?.warn([peerExpiryProblem.code, () => peerExpiryProblem]);
    }
    sourceFindings?.reportHiddenCounts();
  }
  return directory;
}
