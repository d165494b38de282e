import { assemble } from '../../config/assemble.js';
import type { EndpointWithoutPeers } from '../../config/endpoint-plan.js';
import type { Deployment } from '../../config/model.js';
import type { ParsedConfig } from '../../config/parse.js';
import type { Location } from '../../config/paths.js';
import { type Finding, Findings } from '../../config/reading/findings.js';
import type { MetadataFeed } from '../../federation/feeds/feed.js';
import type { RemoteSource } from '../../federation/feeds/remote-source.js';
import { ROUTES, TENANT_PREFIX } from '../../saml/endpoint.js';
import type { SpEndpoint } from '../../sp/endpoint.js';
import { type Problem, problem, SignetError } from '../../util/errors.js';
import { digestOf } from '../../util/tokens.js';
import { customerSettingsOf, inlineCertificate, isFields } from './customer-settings.js';
import type { FetchedMetadata } from './feeds.js';
import { requireWorkingIdp } from './readiness.js';
import { checkArtifactBinding, checkSharedKeys, parseSp, placedIn, type TenantTemplate } from './template.js';
import type { Tenant, TenantCheck } from './types.js';
import { isTenantKey, sharedRoutesOf, urlProblemsOfTenant } from './urls.js';

/** A tenant's SP, in a deployment that has no other endpoint. No code that serves one tenant can reach another. */
export interface TenantSp {
  readonly deployment: Deployment;
  readonly endpoint: SpEndpoint;
  /** Why no login can succeed, if the tenant's IdP is missing or has errors. */
  readonly obstacle?: Problem;
}

export interface BuiltTenant extends TenantCheck {
  /** Undefined if the application's part of the tenant has errors. If only the IdP has errors, the SP has no peer. */
  readonly sp?: TenantSp;
}

export interface BuildContext {
  readonly template: TenantTemplate;
  /** The application's own endpoints. */
  readonly deployment: Deployment;
  readonly now: number;
  readonly keyOf: (location: Location) => Promise<string | undefined>;
  readonly metadataOf: (source: RemoteSource) => Promise<FetchedMetadata>;
}

const OWN_KEYSTORE = 'privateKey';

export const unavailable = (key: string, { message, fix }: Problem): SignetError =>
  new SignetError('TENANT_UNAVAILABLE', `The tenant "${key}" does not load. ${message}`, { fix });

/** Returns the objects for the application's part of a tenant: its SP, and a Keystore if it has a key of its own. */
function spObjectsOf(
  key: string,
  { sp = {} }: Tenant,
  { options, endpoint }: TenantTemplate,
  findings: Findings,
): { objects: [sp: object, ...keystore: object[]]; sharedKeystore?: unknown } {
  const { privateKey, certificateFile, ...own } = Object.fromEntries(
    Object.entries(sp ?? {}).filter(([, value]) => value !== undefined && value !== null),
  ) as NonNullable<Tenant['sp']>;
  const settings = {
    // A tenant has one IdP, so its user IDs need no prefix.
    qualifyUserIds: false,
    ...options.defaults,
    contextPath: `${endpoint.contextPath}/${key}`,
    ...own,
    type: 'SamlSPEndpoint',
    key,
    peerSamlMetadataIds: [],
  };
  if (privateKey === undefined && certificateFile === undefined)
    return { objects: [settings], sharedKeystore: settings.keystore };
  const keystore = {
    type: 'Keystore',
    key: OWN_KEYSTORE,
    privateKey,
    certificateFile: inlineCertificate(certificateFile, 'sp.certificateFile', findings),
  };
  const aliases = { keystoreId: OWN_KEYSTORE, signingKeyAlias: 'own', decryptionKeyAlias: 'own' };
  return { objects: [{ ...settings, keystore: aliases }, keystore] };
}

/** Gives an SP the tenant's identity. The ID, under which sessions are stored, depends on both the key and the customer. */
function asTenant(
  sp: EndpointWithoutPeers,
  key: string,
  id: string,
  sharedRoutes: readonly string[],
): EndpointWithoutPeers {
  const tenant = { key, id, usesSharedUrls: sharedRoutes.length > 0 };
  const named = { ...sp, key: TENANT_PREFIX + key, id: `${TENANT_PREFIX}${key}:${digestOf(id)}`, tenant };
  if (!sharedRoutes.includes('singleLogoutSoap')) return named;
  // A SOAP message has no cookie to say whose it is, so that service stays at the tenant's own URL.
  const singleLogoutSoap = sp.publicUrl + sp.contextPath + ROUTES.singleLogoutSoap;
  const configuredUrls = Object.fromEntries(
    Object.entries(sp.configuredUrls).filter(([route]) => route !== 'singleLogoutSoap'),
  );
  return { ...named, urls: { ...sp.urls, singleLogoutSoap }, configuredUrls };
}

/** Completes a tenant's SP with its IdP, or with no peer if `parsed` has no metadata source. */
async function assembleSp(
  parsed: ParsedConfig,
  endpoint: EndpointWithoutPeers,
  feed: MetadataFeed | undefined,
  now: number,
): Promise<{ sp: TenantSp; findings: Findings }> {
  const plans = parsed.plans.map((plan) => ({ ...plan, endpoint }));
  const fetched = { feeds: new Map(feed ? [[feed.source.id, feed]] : []), mdqServices: new Map() };
  const { deployment, findings } = await assemble({ ...parsed, plans }, fetched, now);
  // Any other tenant may have the same entity ID and IdP, so every message must name its Destination.
  const sp = Object.freeze({ ...deployment.endpoints.get(endpoint.id), sharesEntityId: true }) as SpEndpoint;
  return { sp: { deployment: { ...deployment, endpoints: new Map([[sp.id, sp]]) }, endpoint: sp }, findings };
}

/** Returns a customer's settings without their wish for unsolicited logins, which a shared ACS URL cannot grant. */
function withoutUnsolicitedLogins(idp: Readonly<Record<string, unknown>>, findings: Findings): object {
  const overrides = isFields(idp.overrides) ? idp.overrides : {};
  if (overrides.allowUnsolicitedResponses)
    findings.warn(
      { property: 'idp.overrides.allowUnsolicitedResponses' },
      problem(
        'SETTING_INEFFECTIVE',
        'An unsolicited Response does not say whose it is, so it is refused at a shared ACS URL.',
        {
          fix: 'Give this tenant an assertionConsumerServiceUrl of its own.',
        },
      ),
    );
  return { ...idp, overrides: { ...overrides, allowUnsolicitedResponses: false } };
}

function checkIdentity(key: string, tenant: Tenant, findings: Findings): void {
  const invalid = (property: string, detail: string, fix: string): undefined =>
    findings.error({ property }, problem('CONFIG_INVALID_VALUE', detail, { fix }));
  if (!isTenantKey(key))
    invalid(
      'key',
      'The key cannot be part of a URL.',
      'Use up to 128 letters, digits, "_", "-" and ".", and begin with a letter or digit.',
    );
  if (!isFields(tenant) || !['string', 'number', 'bigint'].includes(typeof tenant.id) || tenant.id === '')
    invalid('id', 'The tenant has no id.', 'Give it an ID that is never given to another customer, such as its row’s.');
}

function resultOf(findings: Findings, sp?: TenantSp): BuiltTenant {
  const placed = (finding: Finding): Finding =>
    placedIn(finding.file?.startsWith('SamlMetadata') ? 'idp' : 'sp', finding);
  const problems = [...findings.problems, ...findings.peerErrors].map(placed);
  return {
    ok: problems.length === 0,
    problems,
    warnings: findings.warnings.map(placed),
    sp: sp && { ...sp, obstacle: problems[0] },
  };
}

/** Builds a tenant's SP from what the application's `load` returned. It changes nothing, and reports every error. */
export async function buildTenant(key: string, tenant: Tenant, context: BuildContext): Promise<BuiltTenant> {
  const { template, now } = context;
  const findings = new Findings();
  const hasErrors = (): boolean => findings.problems.length + findings.peerErrors.length > 0;
  checkIdentity(key, tenant, findings);
  if (hasErrors()) return resultOf(findings);

  // The application's part is loaded alone first, so that it is served even if the customer's part has errors.
  const { objects, sharedKeystore } = spObjectsOf(key, tenant, template, findings);
  const alone = await parseSp(template, objects, sharedKeystore, now);
  const [{ endpoint: planned } = {}] = alone.plans;
  findings.merge(alone.findings);
  if (!planned || hasErrors()) return resultOf(findings);
  if (sharedKeystore && !template.options.allowSharedKeys) checkSharedKeys(planned, 'sp', findings);
  for (const clash of await urlProblemsOfTenant(key, planned, template, context.deployment, context.keyOf))
    findings.error({ property: 'sp' }, clash);
  const sharedRoutes = sharedRoutesOf(planned, template.sharedUrls);
  checkArtifactBinding(planned, sharedRoutes, 'sp', findings);
  if (hasErrors()) return resultOf(findings);
  const endpoint = asTenant(planned, key, String(tenant.id), sharedRoutes);
  const withoutIdp = async (): Promise<BuiltTenant> =>
    resultOf(findings, (await assembleSp(alone, endpoint, undefined, now)).sp);

  const settings = customerSettingsOf(tenant.idp, findings);
  if (!settings || hasErrors()) return withoutIdp();
  const idp = sharedRoutes.includes('assertionConsumer') ? withoutUnsolicitedLogins(settings, findings) : settings;
  const [spObject, ...keystore] = objects;
  const allObjects = [{ ...spObject, peerSamlMetadataIds: [key] }, ...keystore, { ...idp, type: 'SamlMetadata', key }];
  const parsed = await parseSp({ ...template, files: alone.loader.files }, allObjects, sharedKeystore, now);
  findings.merge(parsed.findings);
  if (hasErrors()) return withoutIdp();
  const [{ remote } = {}] = parsed.sources;
  const { feed, failure } = remote ? await context.metadataOf(remote) : {};
  if (failure) findings[feed?.isCurrent ? 'warn' : 'error']({ property: 'idp.url' }, failure);
  if (hasErrors()) return withoutIdp();
  const assembled = await assembleSp(parsed, endpoint, feed, now);
  findings.merge(assembled.findings);
  if (!hasErrors()) requireWorkingIdp(assembled.sp.endpoint, findings, now);
  return hasErrors() ? withoutIdp() : resultOf(findings, assembled.sp);
}
