import type { Role } from '../metadata/model.js';
import { withDeclaredAlgorithms } from './algorithms.js';
import { settleAnchors, warnOfNestedAnchors } from './anchors.js';
import { PeerDirectory } from './directory.js';
import { settleLogoutUrls } from './logout-urls.js';
import type { Peer } from './peer.js';
import { QueriedPeers } from './queried.js';
import { inRankOrder, isSelfAppointed, ownersOfNames, RANK, rankOf, settleNames } from './rank.js';
import { assignScopes } from './scopes.js';
import { isVouchedFor, type Offer, type PeerSource, type Reporter } from './source.js';
import { assignTemplates, type TemplateLists } from './templates.js';

/** An IdP endpoint has templates, and its peers are SPs. An SP endpoint has none, and its peers are IdPs. */
interface Owner {
  readonly key: string;
  readonly templates?: TemplateLists;
}

/**
 * Decides who each peer is, and what it gets. The admin says that; a fetched document supplies keys and URLs, and
 * nothing in it can win its peer another’s name, attributes or domain, or switch another peer off.
 */
export function resolvePeers(
  { key, templates }: Owner,
  listed: readonly PeerSource[],
  report: Reporter,
): PeerDirectory {
  const sources = inRankOrder(listed);
  const role = templates ? 'sp' : 'idp';
  const named = settleNames(sources, role, report);
  // Even a peer that is then left out keeps its ACS URLs and its scopes from the others.
  const isComplete = sources.every(({ document }) => document);
  const templatesOf = templates && assignTemplates(named, templates, isComplete, report);
  const scopesOf = templates
    ? undefined
    : assignScopes(
        named,
        sources.some(({ service }) => service),
      );
  const anchored = settleAnchors(templates ? named : settleLogoutUrls(named, report), report);
  warnOfNestedAnchors(anchored, report);
  return directoryOf(key, role, anchored, sources, (offer) => ({
    templates: templatesOf?.(offer),
    scopes: scopesOf?.(offer),
  }));
}

/** The SPs in an SP endpoint’s own sources. They are no peers of it, but may use it as their discovery service. */
export function resolveFellows(key: string, listed: readonly PeerSource[]): PeerDirectory {
  const sources = inRankOrder(listed);
  const offers = settleNames(sources, 'sp', () => undefined).filter(({ metadata }) => metadata.discoveryResponses);
  return directoryOf(key, 'sp', offers, sources, () => ({}));
}

function directoryOf(
  key: string,
  role: Role,
  offers: readonly Offer[],
  sources: readonly PeerSource[],
  grantsOf: (offer: Offer) => Pick<Peer, 'templates' | 'scopes'>,
): PeerDirectory {
  const peerOf = (offer: Offer): Peer => {
    const { entityId, metadata, source } = offer;
    const { rules, revocations } = source;
    const share = isSelfAppointed(offer) ? `source ${rules.sourceKey}` : `entity ${entityId}`;
    const settings = withDeclaredAlgorithms(source, metadata);
    return {
      entityId,
      metadata,
      settings,
      rules,
      revocations,
      share,
      isVouchedFor: isVouchedFor(source),
      ...grantsOf(offer),
    };
  };
  const queried = sources.filter(({ service }) => service);
  if (queried.length === 0) return new PeerDirectory(key, offers.map(peerOf));
  const outranked = offers.filter(({ source }) => rankOf(source) === RANK.unpinned);
  return new PeerDirectory(
    key,
    offers.map(peerOf),
    new QueriedPeers(queried, ownersOfNames(sources), role, peerOf),
    new Map(outranked.map((offer) => [offer.entityId, isSelfAppointed(offer)])),
  );
}
