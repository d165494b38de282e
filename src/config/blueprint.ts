import type { LegacyAlgorithm } from '../pki/keys.js';
import type { UserSource } from '../users/directory.js';
import { Catalog, type Declared } from './catalog.js';
import { type EndpointPlan, planEndpoint } from './endpoints.js';
import { FileCache } from './file-cache.js';
import { Findings } from './findings.js';
import { lintOwnKeys } from './lint.js';
import { type Environment, Loader } from './loader.js';
import type { ServerSettings } from './model.js';
import { type DeclaredSource, loadPeerSource } from './peer-sources.js';
import { checkClashes, objectionsTo } from './rules.js';
import { checkSharedFactors } from './second-factor.js';
import { loadServer } from './server.js';
import { type DeclaredUsers, loadUsers, USER_SOURCE_KINDS } from './user-sources.js';

/** Everything that the files say. Metadata from URLs joins it in `assemble`. */
export interface Blueprint {
  readonly server: ServerSettings;
  readonly plans: readonly (EndpointPlan & { readonly sources: readonly DeclaredSource[] })[];
  readonly sources: readonly DeclaredSource[];
  readonly findings: Findings;
  readonly loader: Loader;
}

export interface LoadOptions {
  readonly directory: string;
  readonly environment: Environment;
  readonly now: number;
  /** The files of the load before, so that what is unchanged need not be parsed again. */
  readonly previous?: FileCache;
  /** For work on an endpoint's own keys and metadata, which often comes before it has peers or users. */
  readonly ownSideOnly?: boolean;
}

function checkOwnSide(plan: EndpointPlan, { findings, now }: Loader): void {
  const { declared, own } = plan;
  for (const { property, problem, isFault } of objectionsTo(own.settings, plan, plan.templates?.login ?? [])) {
    findings[isFault ? 'fault' : 'warn'](declared.json.place([property]), problem);
  }
  lintOwnKeys(plan, findings, now);
}

export async function readBlueprint({
  directory,
  environment,
  now,
  previous,
  ownSideOnly,
}: LoadOptions): Promise<Blueprint> {
  const [findings, files] = [new Findings(), new FileCache(previous)];
  const catalog = await Catalog.read(directory, files, findings);
  const loader = new Loader(catalog, files, findings, environment, now);
  const server = await loadServer(directory, loader);

  const users = new Map<DeclaredUsers, UserSource | undefined>();
  for (const source of ownSideOnly ? [] : catalog.all(...USER_SOURCE_KINDS))
    users.set(source, await loadUsers(source, server, loader));

  const plans: (EndpointPlan & { wanted: Declared<'SamlMetadata'>[] })[] = [];
  const legacy = new Map<Declared<'SamlMetadata'>, LegacyAlgorithm[]>();
  for (const declared of catalog.all('SamlIdPEndpoint', 'SamlSPEndpoint')) {
    const plan = await planEndpoint(declared, users, server, loader);
    checkOwnSide(plan, loader);
    const ids = ownSideOnly ? [] : declared.value.peerSamlMetadataIds;
    const wanted = [
      ...new Set(ids.flatMap((id, at) => catalog.find(declared, ['peerSamlMetadataIds', at], id, 'SamlMetadata'))),
    ];
    // A source is read once, so a weak signature on it needs the consent of every endpoint that uses it.
    for (const source of wanted)
      legacy.set(
        source,
        declared.value.allowLegacyAlgorithms.filter((name) => legacy.get(source)?.includes(name) ?? true),
      );
    plans.push({ ...plan, wanted });
  }
  checkClashes(plans, findings);
  if (!ownSideOnly) checkSharedFactors(plans, findings);

  const sources = new Map<Declared<'SamlMetadata'>, DeclaredSource>();
  for (const declared of ownSideOnly ? [] : catalog.all('SamlMetadata')) {
    const source = await loadPeerSource(declared, legacy.get(declared) ?? [], server, loader);
    if (source) sources.set(declared, source);
    // A faulty endpoint may be the one that lists it.
    if (!legacy.has(declared) && findings.problems.length === 0) declared.warn(findings, ['key'], 'PEER_UNUSED');
  }
  return {
    server,
    plans: plans.map(({ wanted, ...plan }) => ({
      ...plan,
      sources: wanted.flatMap((declared) => sources.get(declared) ?? []),
    })),
    sources: [...sources.values()],
    findings,
    loader,
  };
}
