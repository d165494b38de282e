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
  readonly history?: MetadataHistory;
  readonly mdqService?: MdqService;
  readonly revocations?: RevocationService;
}

/** The event loop runs after this many peers, so that a large federation does not stall logins. */
const PEERS_PER_TURN = 250;

/** Returns the endpoint's settings with the source's overrides applied. */
function mergedSettings({ endpoint }: EndpointPlan, { declared }: DeclaredSource): PeerSettings {
  const { overrides } = declared.value;
  if (Object.keys(overrides).length === 0) return endpoint.settings;
  // An override cannot remove RSA1_5, which applies to the whole endpoint because all peers share its decryption key.
  const endpointWideLegacy = endpoint.settings.allowLegacyAlgorithms.filter((name) => name === 'RSA1_5');
  const legacy = overrides.allowLegacyAlgorithms && {
    allowLegacyAlgorithms: [...overrides.allowLegacyAlgorithms, ...endpointWideLegacy],
  };
  return Object.freeze({ ...endpoint.settings, ...overrides, ...legacy });
}

/** Returns a metadata source as one endpoint sees it, with that endpoint's settings and signing key. */
export function sourceFor(
  plan: EndpointPlan,
  { source, document, history, mdqService, revocations }: LoadedSource,
): PeerSource {
  const { declared, rules, template, remote = source.query } = source;
  const { entityIds, scopes, overrides } = declared.value;
  const { endpoint } = plan;
  const merged = mergedSettings(plan, source);
  const isAlgorithmConfigured = (overrides.signatureAlgorithm ?? plan.declared.value.signatureAlgorithm) !== undefined;
  // Path validation is off for an MDQ source unless the admin has set signerSubjects, because Signet cannot know
  // whether a queried peer shares its CA with another peer.
  const skipsPathValidation = mdqService && rules.signerSubjects.length === 0;
  return {
    settings: skipsPathValidation ? Object.freeze({ ...merged, certPathValidationEnabled: false }) : merged,
    rules,
    document,
    entityIds,
    template,
    scopes,
    signingKey: isAlgorithmConfigured ? undefined : endpoint.credentials.signing?.certificate.summary.key,
    responseBindings: endpoint.role === 'idp' ? endpoint.responseBindings : undefined,
    mdqService,
    revocations,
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
    if (severity === 'clash') findingsBySource.get(source)?.error(['signerSubjects'], problem);
    else findingsBySource.get(source)?.warn([problem.code, () => problem]);
  };
  const directory = resolvePeers({ key: plan.endpoint.key, templates: plan.templates }, [...sources.keys()], report);
  const bySource = groupBy(directory.all, ({ rules }) => [rules]);
  let checkedPeers = 0;
  for (const [source, declaredSource] of sources) {
    const peers = bySource.get(source.rules) ?? [];
    checkSource(plan, declaredSource, source, peers, findings);
    const { isStatic } = declaredSource;
    const sourceFindings = findingsBySource.get(source);
    // `assemble` reports the document's expiry. It is computed again here, because the source may have been loaded long
    // ago.
    const documentExpiry = source.document && expiryProblem(source.document, isStatic, now);
    for (const peer of plan.keysUnknown || documentExpiry?.code === 'METADATA_EXPIRED' ? [] : peers) {
      if (++checkedPeers % PEERS_PER_TURN === 0) await setImmediate();
      const { validUntil, signingCertificates, encryptionKeys } = peer.metadata;
      findings.markStaleAtNext(now, ...expiryThresholds(validUntil));
      for (const { notAfter } of [...signingCertificates, ...encryptionKeys.map(({ certificate }) => certificate)])
        findings.markStaleAtNext(now, ...expiryThresholds(notAfter));
      const memberExpiry = isStatic && !documentExpiry ? memberExpiryProblem(peer, now) : undefined;
      // An aggregate may contain expired members that are not needed here, but the expiry of one that the admin listed
      // is an error.
      if (memberExpiry?.code === 'METADATA_EXPIRED' && source.entityIds)
        findings.nonFatalError(declaredSource.declared.json.place([declaredSource.sourceProperty]), memberExpiry);
      else for (const warning of peerWarnings(plan.endpoint, peer, now)) sourceFindings?.warn(warning);
      if (memberExpiry?.code === 'METADATA_EXPIRING') sourceFindings?.warn([memberExpiry.code, () => memberExpiry]);
    }
    sourceFindings?.reportHiddenCounts();
  }
  return directory;
}
