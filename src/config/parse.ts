import type { AppUsersByKey } from '../authn/sources/app/types.js';
import type { UserSource } from '../authn/sources/source.js';
import { USER_SOURCE_KINDS } from '../authn/sources/table.js';
import type { AlgorithmPolicy } from '../security/algorithms.js';
import { checkClashes } from './checks/clashes.js';
import { lintOwnKeys } from './checks/own-keys.js';
import { checkSaml2int } from './checks/saml2int.js';
import { settingProblems } from './checks/settings.js';
import type { DeclaredEndpoint } from './declared-endpoint.js';
import type { EndpointPlan } from './endpoint-plan.js';
import { planEndpoint } from './endpoints.js';
import type { ServerSettings } from './model.js';
import { loadSoapTls } from './peers/soap-tls.js';
import { type DeclaredSource, loadPeerSource } from './peers/sources.js';
import { Catalog, type Declared } from './reading/catalog.js';
import { FileCache } from './reading/file-cache.js';
import { Findings } from './reading/findings.js';
import type { InlineObjects } from './reading/inline-objects.js';
import { type Environment, Loader } from './reading/loader.js';
import { loadServer } from './server/settings.js';
import { checkSharedFactors } from './users/second-factor.js';
import { type DeclaredUsers, type LoadedUsers, loadUsers } from './users/sources.js';

/**
 * The parsed configuration files. config/assemble.ts later combines them with the metadata that is fetched from URLs.
 */
export interface ParsedConfig {
  readonly server: ServerSettings;
  /** Each endpoint without its peers, and with the metadata sources that it lists. */
  readonly plans: readonly (EndpointPlan & { readonly sources: readonly DeclaredSource[] })[];
  /** All metadata sources: one for each SamlMetadata object in the configuration. */
  readonly sources: readonly DeclaredSource[];
  readonly findings: Findings;
  readonly loader: Loader;
}

export interface LoadOptions {
  /**
   * The configuration folder. If `objects` is given, the folder is not read, and is only the base for relative paths.
   */
  readonly directory: string;
  readonly objects?: Pick<InlineObjects, 'all'>;
  /** The server's settings, if they are already known. The objects then need no Server. */
  readonly server?: ServerSettings;
  readonly environment: Environment;
  readonly now: number;
  /** The file cache of the previous load, so that unchanged files are not parsed again. */
  readonly previous?: FileCache;
  /**
   * Skips peers and users. It is for commands on an endpoint's own keys and metadata, which may run before peers exist.
   */
  readonly endpointsOnly?: boolean;
  /**
   * The functions through which an embedding application supplies users, by the key of their AppUserSource. An absent
   * value means that a CLI command is loading the configuration.
   */
  readonly appUsers?: AppUsersByKey;
}

function checkEndpointSettings(plan: EndpointPlan, { findings, now }: Loader): void {
  const { declared, endpoint } = plan;
  for (const { property, problem, isError } of settingProblems(endpoint.settings, plan, plan.templates?.login ?? [])) {
    findings[isError ? 'error' : 'warn'](declared.json.place([property]), problem);
  }
  lintOwnKeys(plan, findings, now);
  checkSaml2int(plan, findings);
}

type PlanWithMetadataDeclarations = EndpointPlan & { readonly metadataSources: readonly Declared<'SamlMetadata'>[] };

async function planWithSources(
  declared: DeclaredEndpoint,
  users: LoadedUsers,
  server: ServerSettings,
  endpointsOnly: boolean | undefined,
  loader: Loader,
): Promise<PlanWithMetadataDeclarations> {
  const plan = await planEndpoint(declared, users, server, loader);
  checkEndpointSettings(plan, loader);
  const ids = endpointsOnly ? [] : declared.value.peerSamlMetadataIds;
  const metadataSources = ids.flatMap((id, index) =>
    loader.catalog.find(declared, ['peerSamlMetadataIds', index], id, 'SamlMetadata'),
  );
  const distinctSources = [...new Set(metadataSources)];
  return { ...plan, metadataSources: distinctSources, soapTls: await loadSoapTls(plan, distinctSources, loader) };
}

/**
 * Returns the algorithm policy for the signature on each metadata source. A source is read only once, so its signature
 * must meet the policy of every endpoint that uses it. A legacy algorithm is allowed only if all of those endpoints
 * allow it, and an algorithm is blocked if any of them blocks it.
 */
function policyBySource(
  plans: readonly PlanWithMetadataDeclarations[],
): Map<Declared<'SamlMetadata'>, Required<AlgorithmPolicy>> {
  const policies = new Map<Declared<'SamlMetadata'>, Required<AlgorithmPolicy>>();
  for (const { declared, metadataSources } of plans) {
    const { allowLegacyAlgorithms, blockedAlgorithms = [] } = declared.value;
    for (const source of metadataSources) {
      const { legacy, blocked = [] } = policies.get(source) ?? {};
      policies.set(source, {
        // `legacy` is undefined for the first endpoint that uses the source.
        legacy: allowLegacyAlgorithms.filter((name) => legacy?.includes(name) ?? true),
        blocked: [...new Set([...blocked, ...blockedAlgorithms])],
      });
    }
  }
  return policies;
}

export async function parseConfig({
  directory,
  objects,
  server: knownServer,
  environment,
  now,
  previous,
  endpointsOnly,
  appUsers,
}: LoadOptions): Promise<ParsedConfig> {
  const findings = new Findings();
  const files = new FileCache(previous);
  const catalog = objects ? Catalog.of(objects.all, findings) : await Catalog.read(directory, files, findings);
  const loader = new Loader(catalog, files, findings, environment, now);
  const server = knownServer ?? (await loadServer(directory, loader));

  const users = new Map<DeclaredUsers, UserSource | undefined>();
  // `loader.cached` loads an object again only if it, the listed inputs, or the files that it read have changed.
  // `stepLoader` is a loader for that one object, which records what it reads.
  for (const source of endpointsOnly ? [] : catalog.all(...USER_SOURCE_KINDS))
    users.set(
      source,
      await loader.cached(source, [server], (stepLoader) => loadUsers(source, server, appUsers, stepLoader)),
    );

  const plans: PlanWithMetadataDeclarations[] = [];
  for (const declared of catalog.all('SamlIdPEndpoint', 'SamlSPEndpoint')) {
    const inputs = declared.kind === 'SamlIdPEndpoint' ? [server, ...users.values()] : [server];
    plans.push(
      await loader.cached(declared, inputs, (stepLoader) =>
        planWithSources(declared, users, server, endpointsOnly, stepLoader),
      ),
    );
  }
  checkClashes(plans, findings);
  if (!endpointsOnly) checkSharedFactors(plans, findings);

  const policies = policyBySource(plans);
  const sources = new Map<Declared<'SamlMetadata'>, DeclaredSource>();
  for (const declared of endpointsOnly ? [] : catalog.all('SamlMetadata')) {
    const policy = policies.get(declared) ?? { legacy: [], blocked: [] };
    // The cache compares its inputs by identity, so the two lists are passed as strings.
    const source = await loader.cached(declared, [server, policy.legacy.join(), policy.blocked.join()], (stepLoader) =>
      loadPeerSource(declared, policy, server, stepLoader),
    );
    if (source) sources.set(declared, source);
    // A source has no policy if no endpoint lists it. The warning is skipped if there are errors, because an invalid
    // endpoint might be the one that lists the source.
    if (!policies.has(declared) && findings.problems.length === 0) declared.warn(findings, ['key'], 'PEER_UNUSED');
  }
  return {
    server,
    plans: plans.map((plan) => ({
      ...plan,
      sources: plan.metadataSources.flatMap((declared) => sources.get(declared) ?? []),
    })),
    sources: [...sources.values()],
    findings,
    loader,
  };
}
