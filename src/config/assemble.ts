import type { MetadataDocument } from '../federation/metadata/model.js';
import { readMetadata } from '../federation/metadata/read.js';
import { expiryOf } from '../federation/metadata/validity.js';
import type { PeerDirectory } from '../federation/peers/directory.js';
import { resolveDiscoveryClients } from '../federation/peers/resolve.js';
import {
  candidatesFrom,
  isAggregate,
  type MdqService,
  type PeerSource,
  reservedEntityIds,
  type RevocationService,
} from '../federation/peers/source.js';
import { unsignedMetadata } from '../saml/federation-metadata/document.js';
import { problem } from '../util/errors.js';
import { groupBy } from '../util/group-by.js';
import { DEFAULT_LIMITS } from '../util/limits.js';
import { sameItems } from '../util/memoize.js';
import { serialize } from '../xml/build.js';
import { findBrokerLoops } from './checks/broker-loops.js';
import type { EndpointPlan, EndpointWithoutPeers } from './endpoint-plan.js';
import type { AnyEndpoint, Deployment } from './model.js';
import type { ParsedConfig } from './parse.js';
import { withConfiguredKeys } from './peers/described-peer.js';
import { expiryProblem, expiryThresholds } from './peers/expiry.js';
import { type LoadedSource, loadPeers, sourceFor } from './peers/load.js';
import type { DeclaredSource } from './peers/sources.js';
import { Findings } from './reading/findings.js';

/** A deployment is one complete configuration with its peers. The findings are its errors and warnings. */
export interface Assembled {
  readonly deployment: Deployment;
  readonly findings: Findings;
}

const ENTITY_WARNINGS_SHOWN = 20;

/**
 * Returns the metadata of this server's own endpoints with these IDs. Such an endpoint becomes a peer through the
 * metadata that it publishes, like any other peer.
 */
function localDocument({ plans }: ParsedConfig, ids: readonly string[]): MetadataDocument | undefined {
  // An endpoint whose keys failed to load (`keysUnknown`) is skipped, because its metadata would lack them.
  const localPlans = plans.filter(({ endpoint, keysUnknown }) => ids.includes(endpoint.id) && !keysUnknown);
  const documentOf = ({ endpoint }: EndpointPlan): MetadataDocument =>
    readMetadata(Buffer.from(serialize(unsignedMetadata(endpoint))), {
      signers: [],
      legacy: [],
      limits: DEFAULT_LIMITS,
    });
  return localPlans.length === 0
    ? undefined
    : { entities: localPlans.flatMap((plan) => documentOf(plan).entities), isAggregate: false, warnings: [] };
}

/** Reports the warnings from reading a document. Beyond the first few, the warnings are only counted. */
function reportSkippedEntities(
  { declared, sourceProperty }: DeclaredSource,
  { warnings }: MetadataDocument,
  findings: Findings,
): void {
  const hiddenCount = warnings.length - ENTITY_WARNINGS_SHOWN;
  const summary =
    hiddenCount > 0
      ? [problem('METADATA_ENTITY_UNUSABLE', `There are ${hiddenCount} more of these. signet inspect lists them all.`)]
      : [];
  for (const warning of [...warnings.slice(0, ENTITY_WARNINGS_SHOWN), ...summary])
    findings.warn(declared.json.place([sourceProperty]), warning);
}

/**
 * True if an SP's metadata sources give it more than one IdP, or include an aggregate that is not limited to one entity
 * ID. The result decides whether user IDs are prefixed with their IdP. A metadata URL therefore counts as one IdP even
 * while it lists none, so that its publisher cannot change the user IDs by removing or adding that IdP.
 */
function hasSeveralIdps(sources: readonly PeerSource[]): boolean {
  if (sources.some((source) => isAggregate(source) && source.entityIds?.length !== 1)) return true;
  const idpIdentities = sources.flatMap((source): unknown[] => {
    const entityIds = candidatesFrom(source, 'idp').map(({ entityId }) => entityId);
    // If a URL's entity ID is not known yet, the source object itself counts as a distinct IdP.
    return entityIds.length > 0 || !source.fetched ? entityIds : [reservedEntityIds(source)[0] ?? source];
  });
  return new Set(idpIdentities).size > 1;
}

/**
 * Completes an endpoint by adding its peers. For an SP, it also decides whether user IDs are qualified, which means
 * prefixed with their IdP's entity ID.
 */
function finishEndpoint(
  { declared, endpoint }: EndpointPlan,
  peers: PeerDirectory,
  sources: readonly PeerSource[],
  sharesEntityId: boolean,
  findings: Findings,
): AnyEndpoint {
  if (endpoint.role === 'idp') return Object.freeze({ ...endpoint, peers, sharesEntityId });
  const isFederated = hasSeveralIdps(sources);
  const configuredQualifyUserIds = declared.kind === 'SamlSPEndpoint' ? declared.value.qualifyUserIds : undefined;
  if (isFederated && configuredQualifyUserIds === undefined) {
    const fix = 'Set qualifyUserIds to true. Set it to false only if every IdP may speak for every user.';
    const detail =
      'With several IdPs or an aggregate, one IdP could assert the user IDs of another IdP, so qualifyUserIds must be stated.';
    // If only fetched metadata adds the second IdP, the configuration still loads and user IDs are qualified. A
    // publisher must not be able to stop the server from starting.
    const sourcesBeforeFetch = sources.map((source) =>
      source.fetched ? { ...source, document: undefined, fetched: { ...source.fetched, history: undefined } } : source,
    );
    findings[hasSeveralIdps(sourcesBeforeFetch) ? 'error' : 'nonFatalError'](
      declared.json.place(['qualifyUserIds']),
      problem('CONFIG_CONFLICT', detail, { fix }),
    );
  }
  let discoveryClients: PeerDirectory | undefined;
  return Object.freeze({
    ...endpoint,
    peers,
    sharesEntityId,
    isFederated,
    qualifyUserIds: configuredQualifyUserIds ?? isFederated,
    discoveryClients: () => (discoveryClients ??= resolveDiscoveryClients(endpoint.key, sources)),
  });
}

/**
 * Reports each broker (an IdP whose users log in at an upstream IdP) whose upstream leads back to itself. A loop
 * through an aggregate is only a warning, because a federation may well list the broker itself. A loop through any
 * other metadata URL is an error that does not prevent loading, and the remaining loops are fatal.
 */
function reportLoops(
  endpoints: readonly AnyEndpoint[],
  loadedSources: readonly LoadedSource[],
  findings: Findings,
): void {
  for (const { broker, upstream } of findBrokerLoops(endpoints)) {
    // Each source has its own `rules` object, which its peers share, so that object identifies a peer's source.
    const loadedSource = loadedSources.find(({ source }) => source.rules === upstream.rules);
    if (!loadedSource) continue;
    const { declared, sourceProperty, remote } = loadedSource.source;
    const detail = `${upstream.entityId} is an upstream of the broker "${broker.key}", and leads back to it, so a login there would loop forever.`;
    const severity = loadedSource.document?.isAggregate ? 'warn' : remote ? 'nonFatalError' : 'error';
    const fix = 'Remove that IdP from the peers of the SP that the broker uses, or give the broker an SP of its own.';
    findings[severity](declared.json.place([sourceProperty]), problem('CONFIG_CONFLICT', detail, { fix }));
  }
}

/** A result that can be reused while its `inputs` are the same objects, and until `findings.staleAt`. */
interface CachedResult<T> {
  readonly inputs: readonly unknown[];
  readonly value: T;
  readonly findings: Findings;
}

/** The last result for each source and endpoint, so that a change to one among thousands rebuilds only that object. */
const sourceCache = new WeakMap<DeclaredSource, CachedResult<LoadedSource>>();
const endpointCache = new WeakMap<EndpointWithoutPeers, CachedResult<AnyEndpoint>>();

const isUpToDate = (cached: CachedResult<unknown>, inputs: readonly unknown[], now: number): boolean =>
  now < cached.findings.staleAt && sameItems(cached.inputs, inputs);

/**
 * Selects a source's document (fetched, generated or read from a file), applies the configured keys, and checks expiry.
 */
function loadSource(
  parsed: ParsedConfig,
  source: DeclaredSource,
  fetched: Omit<LoadedSource, 'source'> | undefined,
  revocations: RevocationService | undefined,
  now: number,
): CachedResult<LoadedSource> {
  const { localIds, keys, declared, sourceProperty, isStatic } = source;
  const inputs = localIds
    ? parsed.plans.flatMap(({ endpoint }) => (localIds.includes(endpoint.id) ? endpoint : []))
    : [fetched?.document, fetched?.history, fetched?.mdqService];
  const cached = sourceCache.get(source);
  if (cached && isUpToDate(cached, inputs, now) && cached.value.revocations === revocations) return cached;
  const original = fetched ? fetched.document : localIds ? localDocument(parsed, localIds) : source.document;
  const document = original && withConfiguredKeys(original, keys);
  const findings = new Findings();
  if (document) reportSkippedEntities(source, document, findings);
  if (document) findings.markStaleAtNext(now, ...expiryThresholds(expiryOf(document)));
  const expiryFinding = document && expiryProblem(document, isStatic, now);
  if (expiryFinding)
    findings[expiryFinding.code === 'METADATA_EXPIRED' ? 'nonFatalError' : 'warn'](
      declared.json.place([sourceProperty]),
      expiryFinding,
    );
  const result = {
    inputs,
    value: { source, document, history: fetched?.history, mdqService: fetched?.mdqService, revocations },
    findings,
  };
  sourceCache.set(source, result);
  return result;
}

async function buildEndpoint(
  plan: EndpointPlan,
  loadedSources: readonly LoadedSource[],
  sharesEntityId: boolean,
  now: number,
): Promise<CachedResult<AnyEndpoint>> {
  const inputs = [...loadedSources, sharesEntityId];
  const cached = endpointCache.get(plan.endpoint);
  if (cached && isUpToDate(cached, inputs, now)) return cached;
  const sources = new Map(loadedSources.map((loadedSource) => [sourceFor(plan, loadedSource), loadedSource.source]));
  const findings = new Findings();
  const peers = await loadPeers(plan, sources, findings, now);
  const value = finishEndpoint(plan, peers, [...sources.keys()], sharesEntityId, findings);
  const result = { inputs, value, findings };
  endpointCache.set(plan.endpoint, result);
  return result;
}

/**
 * What is fetched from the network. `feeds` has the latest document of each metadata URL, and when that URL first
 * listed each entity ID, URL, CA and scope. Both maps are keyed by `RemoteSource.id`.
 */
interface FetchedData {
  readonly feeds: ReadonlyMap<string, Pick<LoadedSource, 'document' | 'history'>>;
  readonly mdqServices: ReadonlyMap<string, MdqService>;
  /** Present if any source needs live revocation checks. */
  readonly revocations?: RevocationService;
}

/**
 * Builds a deployment from the parsed files and the metadata fetched so far. It reads no files, so a metadata refresh
 * works while the files are broken.
 */
export async function assemble(
  parsed: ParsedConfig,
  { feeds, mdqServices, revocations }: FetchedData,
  now: number,
): Promise<Assembled> {
  const findings = new Findings().merge(parsed.findings);
  const mergeFindings = <T>(result: CachedResult<T>): T => (findings.merge(result.findings), result.value);
  const fetchedFor = ({ remote, query }: DeclaredSource): Omit<LoadedSource, 'source'> | undefined =>
    // `query` is set for an MDQ service, and `remote` for a metadata URL.
    query ? { mdqService: mdqServices.get(query.id) } : remote && feeds.get(remote.id);
  const loadedSources = new Map(
    parsed.sources.map((source) => [
      source,
      mergeFindings(loadSource(parsed, source, fetchedFor(source), source.rules.revocation && revocations, now)),
    ]),
  );
  const plansByEntityId = groupBy(parsed.plans, ({ endpoint }) => [endpoint.entityId]);
  const endpoints: AnyEndpoint[] = [];
  for (const plan of parsed.plans)
    endpoints.push(
      mergeFindings(
        await buildEndpoint(
          plan,
          plan.sources.flatMap((source) => loadedSources.get(source) ?? []),
          plansByEntityId.get(plan.endpoint.entityId)?.length !== 1,
          now,
        ),
      ),
    );
  reportLoops(endpoints, [...loadedSources.values()], findings);
  const sources = [...loadedSources.values()].map(
    ({ source: { declared, origin, remote, query, sourceProperty }, document }) => ({
      key: declared.key,
      origin,
      isLocal: sourceProperty === 'endpointId',
      remote,
      query,
      document,
    }),
  );
  return {
    deployment: {
      server: parsed.server,
      endpoints: new Map(endpoints.map((endpoint) => [endpoint.id, endpoint])),
      sources,
    },
    findings,
  };
}
