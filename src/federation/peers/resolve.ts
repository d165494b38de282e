import type { Role } from '../metadata/model.js';
import { withDeclaredAlgorithms } from './algorithms.js';
import { resolveSharedAnchors, warnOfNestedAnchors } from './anchors.js';
import { PeerDirectory } from './directory.js';
import { resolveLogoutUrlClaims } from './logout-urls.js';
import type { Peer } from './peer.js';
import { QueriedPeers } from './queried.js';
import {
  inRankOrder,
  RANK,
  rankOf,
  resolveEntityIds,
  trustedSourceByEntityId,
  appearedAfterFirstFetch,
} from './rank.js';
import { assignScopes } from './scopes.js';
import { type CandidatePeer, isTrustedSource, type PeerSource, type Reporter } from './source.js';
import { assignTemplates, type TemplateLists } from './templates.js';

/**
 * The local endpoint whose peers are resolved, with `key` as its name in the configuration. The presence of `templates`
 * (assertion templates) tells its role: an IdP endpoint has them and its peers are SPs, and an SP endpoint has none and
 * its peers are IdPs.
 */
interface EndpointInfo {
  readonly key: string;
  readonly templates?: TemplateLists;
}

/**
 * Builds an endpoint's peer directory from its metadata sources. A fetched document may add peers, but it cannot take
 * another peer's entity ID, assertion template or scopes, or disable another peer.
 */
export function resolvePeers(
  { key, templates }: EndpointInfo,
  configuredSources: readonly PeerSource[],
  report: Reporter,
): PeerDirectory {
  const sources = inRankOrder(configuredSources);
  const peerRole = templates ? 'sp' : 'idp';
  const candidates = resolveEntityIds(sources, peerRole, report);
  // Of two peers that trust the same CA, either could sign as the other, so `resolveSharedAnchors` may drop one.
  // Templates and scopes are assigned first, so that no other peer takes over the dropped peer's ACS URLs and scopes.
  const allSourcesLoaded = sources.every(({ document }) => document);
  const templatesOf = templates && assignTemplates(candidates, templates, allSourcesLoaded, report);
  const scopesOf = templates
    ? undefined
    : assignScopes(
        candidates,
        sources.some(({ mdqService }) => mdqService),
      );
  // An IdP loses a logout URL that another IdP listed first, because it could otherwise end that IdP's sessions.
  const remainingCandidates = resolveSharedAnchors(
    templates ? candidates : resolveLogoutUrlClaims(candidates, report),
    report,
  );
  warnOfNestedAnchors(remainingCandidates, report);
  return directoryOf(key, peerRole, remainingCandidates, sources, (candidate) => ({
    templates: templatesOf?.(candidate),
    scopes: scopesOf?.(candidate),
  }));
}

/**
 * An SP endpoint's metadata sources, such as a federation's aggregate, may describe other SPs too. This returns those
 * that have a DiscoveryResponse. They are not the endpoint's peers, but may use it as their IdP discovery service.
 */
export function resolveDiscoveryClients(key: string, configuredSources: readonly PeerSource[]): PeerDirectory {
  const sources = inRankOrder(configuredSources);
  const candidates = resolveEntityIds(sources, 'sp', () => undefined).filter(
    ({ metadata }) => metadata.discoveryResponses,
  );
  return directoryOf(key, 'sp', candidates, sources, () => ({}));
}

/**
 * Turns the candidates into peers, and adds the metadata query (MDQ) sources. An MDQ service takes precedence over
 * `unpinned` sources. Those are metadata URLs that may declare any entity ID, because the admin listed none and no
 * federation signed the document.
 */
function directoryOf(
  key: string,
  role: Role,
  candidates: readonly CandidatePeer[],
  sources: readonly PeerSource[],
  grantsOf: (candidate: CandidatePeer) => Pick<Peer, 'templates' | 'scopes'>,
): PeerDirectory {
  const peerOf = (candidate: CandidatePeer): Peer => {
    const { entityId, metadata, source } = candidate;
    const { rules, revocations, soapTls } = source;
    const quotaGroup = appearedAfterFirstFetch(candidate) ? `source ${rules.sourceKey}` : `entity ${entityId}`;
    const settings = withDeclaredAlgorithms(source, metadata);
    return {
      entityId,
      metadata,
      settings,
      rules,
      revocations,
      soapTls,
      quotaGroup,
      hasTrustedSource: isTrustedSource(source),
      ...grantsOf(candidate),
    };
  };
  const mdqSources = sources.filter(({ mdqService }) => mdqService);
  if (mdqSources.length === 0) return new PeerDirectory(key, candidates.map(peerOf));
  const outrankedByMdq = candidates.filter(({ source }) => rankOf(source) === RANK.unpinned);
  return new PeerDirectory(
    key,
    candidates.map(peerOf),
    new QueriedPeers(mdqSources, trustedSourceByEntityId(sources), role, peerOf),
    // An entity that its publisher added after the first fetch could be impersonating a federation member. Such an
    // entity maps to true, which hides the peer until the MDQ services answer that they do not have its entity ID.
    new Map(outrankedByMdq.map((candidate) => [candidate.entityId, appearedAfterFirstFetch(candidate)])),
  );
}
