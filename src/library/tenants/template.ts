import type { EndpointWithoutPeers } from '../../config/endpoint-plan.js';
import type { Deployment, ServerSettings } from '../../config/model.js';
import { parseConfig, type ParsedConfig } from '../../config/parse.js';
import type { FileCache } from '../../config/reading/file-cache.js';
import { type Finding, Findings } from '../../config/reading/findings.js';
import { InlineObjects } from '../../config/reading/inline-objects.js';
import { TENANT_PREFIX } from '../../saml/endpoint.js';
import { problem } from '../../util/errors.js';
import { keyOf, type Reference } from '../../util/schema.js';
import { ConfigError } from '../errors.js';
import { isFields } from './customer-settings.js';
import type { TenantOptions } from './types.js';
import { sharedRoutesOf, sharedUrlsOf, type SharedUrl, urlProblemsOfEndpoints } from './urls.js';

/** A customer's metadata describes one IdP, and a login may wait for it, so it has lower limits than a federation's. */
const MAX_METADATA_BYTES = 1024 * 1024;
const MAX_FETCH_SECONDS = 10;

/** What all tenants have in common. It is built again when the configuration or a shared keystore changes. */
export interface TenantTemplate {
  readonly options: TenantOptions;
  /** The application's own configuration, which has the Server and any shared Keystore. */
  readonly config: ParsedConfig;
  readonly directory: string;
  readonly server: ServerSettings;
  /** An SP with only the default settings. Tenants are served below its context path. */
  readonly endpoint: EndpointWithoutPeers;
  readonly sharedUrls: readonly SharedUrl[];
  /** The shared keystore, already opened. */
  readonly files: FileCache;
}

/** Moves a finding about a generated configuration object to the property that the application wrote. */
export function placedIn(parent: string, { file, property, ...finding }: Finding): Finding {
  return { ...finding, property: file === undefined ? property : [parent, property].filter(Boolean).join('.') };
}

/** Loads the objects that describe one SP, together with the application's Keystore that `keystore` names. */
export function parseSp(
  { config, directory, server, files }: Pick<TenantTemplate, 'config' | 'directory' | 'server'> & { files?: FileCache },
  objects: readonly object[],
  sharedKeystore: unknown,
  now: number,
): Promise<ParsedConfig> {
  const { catalog, environment } = config.loader;
  const reference = isFields(sharedKeystore) ? (sharedKeystore.keystoreId as Reference | undefined) : undefined;
  const keystore = reference ? catalog.writtenAs('Keystore', keyOf(reference)) : undefined;
  const all = [...new InlineObjects(objects, directory).all, ...(keystore ? [keystore] : [])];
  return parseConfig({ directory, objects: { all }, server, environment, now, previous: files });
}

/** Reports an SP whose key, which is one of the application's Keystores, would let one customer act against another. */
export function checkSharedKeys(
  { credentials, entityId, publicUrl, contextPath }: EndpointWithoutPeers,
  property: string,
  findings: Findings,
): void {
  const refuse = (detail: string, fix: string): undefined =>
    findings.error(
      { property },
      problem('CONFIG_CONFLICT', detail, { fix: `${fix} If you accept that risk, set tenants.allowSharedKeys.` }),
    );
  if (credentials.decryption.length > 0)
    refuse(
      'With a shared decryption key, one customer could have another’s ciphertext decrypted.',
      'Remove decryptionKeyAlias, or give each tenant its own sp.privateKey.',
    );
  if (credentials.signing && entityId !== publicUrl + contextPath)
    refuse(
      'With a shared signing key and a shared or chosen entity ID, one customer could have a logout signed for another’s IdP.',
      'Use the default entity ID, do not sign, or give each tenant its own sp.privateKey.',
    );
}

/** An artifact does not say whose it is, so one customer could have another's artifact sent to their own server. */
export function checkArtifactBinding(
  { responseBindings }: EndpointWithoutPeers,
  sharedRoutes: readonly string[],
  property: string,
  findings: Findings,
): void {
  if (responseBindings.includes('Artifact') && sharedRoutes.includes('assertionConsumer'))
    findings.error(
      { property },
      problem('CONFIG_CONFLICT', 'At an ACS URL that tenants share, one customer could obtain another’s artifact.', {
        fix: 'Turn off enableArtifact, or give the tenant an assertionConsumerServiceUrl of its own.',
      }),
    );
}

function serverForTenants({ server }: ParsedConfig, { allowPrivateAddresses }: TenantOptions): ServerSettings {
  const { limits, proxies } = server;
  return {
    ...server,
    proxies: { ...proxies, publicOnly: !allowPrivateAddresses },
    limits: {
      ...limits,
      metadataBytes: Math.min(limits.metadataBytes, MAX_METADATA_BYTES),
      metadataFetchSeconds: Math.min(limits.metadataFetchSeconds, MAX_FETCH_SECONDS),
    },
  };
}

function checkOptions(options: TenantOptions, findings: Findings): void {
  const { cacheSeconds = 0, cacheSize = 1, defaults } = options;
  const requirements = [
    ['load', typeof options.load === 'function', 'a function'],
    ['keyOf', ['function', 'undefined'].includes(typeof options.keyOf), 'a function'],
    ['cacheSeconds', Number.isFinite(cacheSeconds) && cacheSeconds >= 0, 'a number of at least 0'],
    ['cacheSize', Number.isInteger(cacheSize) && cacheSize >= 1, 'a whole number of at least 1'],
    ['allowPrivateAddresses', ['boolean', 'undefined'].includes(typeof options.allowPrivateAddresses), 'true or false'],
    ['allowSharedKeys', ['boolean', 'undefined'].includes(typeof options.allowSharedKeys), 'true or false'],
    ['defaults.metadataUrl', defaults?.metadataUrl === undefined, 'absent, because each tenant has its own metadata'],
  ] as const;
  for (const [name, isMet, expected] of requirements)
    if (!isMet)
      findings.error({ property: `tenants.${name}` }, problem('CONFIG_INVALID_VALUE', `${name} must be ${expected}.`));
}

/** Checks the options, and throws a ConfigError if no tenant could work with them. */
export async function loadTemplate(
  options: TenantOptions,
  config: ParsedConfig,
  deployment: Deployment,
  directory: string,
  now: number,
): Promise<TenantTemplate> {
  const { defaults = {} } = options;
  const server = serverForTenants(config, options);
  // Without a shared keystore, each tenant may bring a key, so the settings that need one are checked for each tenant.
  const withoutKeys = !defaults.keystore && {
    signRequestMessages: false,
    signResponseMessages: false,
    enableArtifact: false,
    responseBinding: undefined,
  };
  const sp = {
    contextPath: '/sso',
    ...defaults,
    ...withoutKeys,
    enforceAssertionEncryption: false,
    type: 'SamlSPEndpoint',
    key: 'tenants',
    peerSamlMetadataIds: [],
  };
  const { plans, findings, loader } = await parseSp({ config, directory, server }, [sp], defaults.keystore, now);
  const [{ endpoint } = {}] = plans;
  checkOptions(options, findings);
  for (const { key } of deployment.endpoints.values())
    if (key.startsWith(TENANT_PREFIX))
      findings.error(
        { property: 'tenants' },
        problem('CONFIG_CLASH', `The endpoint "${key}" has the name of a tenant’s SP.`, {
          fix: 'Give it another key.',
        }),
      );
  const sharedUrls = endpoint ? sharedUrlsOf(endpoint) : [];
  if (endpoint && !options.allowSharedKeys) checkSharedKeys(endpoint, 'tenants.defaults.keystore', findings);
  if (endpoint) checkArtifactBinding(endpoint, sharedRoutesOf(endpoint, sharedUrls), 'tenants.defaults', findings);
  for (const clash of urlProblemsOfEndpoints(sharedUrls, deployment))
    findings.error({ property: 'tenants.defaults' }, clash);
  if (!endpoint || findings.problems.length > 0)
    throw new ConfigError(findings.problems.map((finding) => placedIn('tenants.defaults', finding)));
  return { options, config, directory, server, endpoint, sharedUrls, files: loader.files };
}
