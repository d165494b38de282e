import { signatureAlgorithmsFor } from '../federation/peers/algorithms.js';
import type { PeerSettings } from '../federation/peers/settings.js';
import type { Template } from '../federation/peers/template.js';
import type { IdpEndpoint } from '../idp/endpoint.js';
import type { Credentials, LocalParty } from '../saml/endpoint.js';
import { PASSWORD, PASSWORD_PROTECTED_TRANSPORT } from '../saml/parts/authn-context.js';
import { NAME_ID_FORMATS, NO_NAME_ID } from '../saml/parts/name-id.js';
import type { SignatureAlgorithm } from '../security/algorithms.js';
import { isHttpsOrLoopback, isLoopback, parseWebUrl } from '../util/urls.js';
import { checkGeneratedIds, checkPersistentNameIds } from './checks/generated-ids.js';
import { type DeclaredEndpoint, endpointIdOf, roleOf } from './declared-endpoint.js';
import type { EndpointPlan, EndpointWithoutPeers } from './endpoint-plan.js';
import { endpointUrlsOf, serverSettingsFor } from './endpoint-urls.js';
import { loadCredentials, NO_CREDENTIALS } from './keys/credentials.js';
import type { ServerSettings } from './model.js';
import type { Declared } from './reading/catalog.js';
import type { Loader } from './reading/loader.js';
import { overridesSchema } from './schema/endpoints.js';
import { planTemplates } from './templates/load.js';
import { usersOf } from './users/idp-users.js';
import { loadSecondFactor } from './users/second-factor.js';
import type { LoadedUsers } from './users/sources.js';

/** The settings that only an IdP or only an SP has. They are all off for an endpoint of the other role. */
const ROLE_SETTINGS_OFF = {
  wantRequestMessagesSigned: false,
  wantAssertionsSigned: false,
  wantResponsesSigned: false,
  sendScoping: false,
  sendNameIdPolicy: false,
  encryptAssertions: false,
  encryptAttributeStatements: false,
  enforceAssertionEncryption: false,
  allowUnsolicitedResponses: false,
};

/**
 * An SP's /auth route answers a reverse proxy's authentication subrequests, and can return attributes in headers. These
 * headers control that response itself, so they cannot carry attributes.
 */
const RESERVED_HEADERS =
  /^(x-auth-(user|login)|set-cookie|location|connection|keep-alive|transfer-encoding|trailer|upgrade|cache-control|content-.*|x-accel-.*)$/i;

/**
 * Returns the most preferred signature algorithm that suits the signing key and is not blocked. If all are blocked, it
 * returns a blocked one, which `settingProblems` then reports.
 */
function defaultAlgorithm({ signing }: Credentials, blocked: readonly string[] | undefined): SignatureAlgorithm {
  // An endpoint without a signing key still needs a value for the setting, so an RSA key is assumed.
  const key = signing?.certificate.summary.key ?? { type: 'rsa', bits: 0 };
  return [...signatureAlgorithmsFor(key, blocked), ...signatureAlgorithmsFor(key)][0] ?? 'RSA_SHA256';
}

/** Builds the part of an endpoint that IdPs and SPs have in common. */
function partyOf(
  declared: DeclaredEndpoint,
  credentials: Credentials,
  server: ServerSettings,
): Omit<LocalParty, 'nameIdFormats'> {
  const { key, value } = declared;
  const location = endpointUrlsOf(declared, server.publicUrl);
  // `settings` holds only the properties that can be overridden for a peer.
  const configuredSettings = Object.fromEntries(
    Object.entries(value).filter(([name]) => name in overridesSchema.shape),
  );
  const { refuseUnsignedCbc, clockSkewSeconds, maxMessageAgeSeconds, sessionLifetimeSeconds } = value;
  return {
    role: roleOf(declared),
    key,
    id: endpointIdOf(declared),
    entityId: value.entityId ?? server.publicUrl + location.contextPath,
    ...location,
    credentials,
    settings: Object.freeze({
      ...ROLE_SETTINGS_OFF,
      signatureAlgorithm: defaultAlgorithm(credentials, value.blockedAlgorithms),
      ...configuredSettings,
    }) as PeerSettings,
    responseBindings: [
      'POST',
      ...(value.enableArtifact ? ['Artifact' as const] : []),
      ...(value.enableEcp ? ['PAOS' as const] : []),
    ],
    publish: value.publish && { errorUrl: server.branding.supportUrl, ...value.publish },
    refuseUnsignedCbc,
    clockSkewSeconds,
    maxMessageAgeSeconds,
    sessionLifetimeSeconds,
    limits: server.limits,
    proxies: server.proxies,
  };
}

async function buildIdp(
  idp: Declared<'SamlIdPEndpoint'>,
  party: Omit<LocalParty, 'nameIdFormats'>,
  templates: readonly Template[],
  users: LoadedUsers,
  server: ServerSettings,
  loader: Loader,
): Promise<Omit<IdpEndpoint, 'peers' | 'sharesEntityId'>> {
  const persistentIdSecret = await loader.secret(idp, ['persistentIdSecret'], idp.value.persistentIdSecret);
  checkPersistentNameIds(idp, persistentIdSecret, templates, loader.findings);
  return {
    ...party,
    role: 'idp',
    nameIdFormats: [...new Set([...templates.map(({ nameId }) => nameId.format), NAME_ID_FORMATS.transient])].filter(
      (format) => format !== NO_NAME_ID,
    ),
    users: usersOf(idp, users, loader),
    secondFactor: await loadSecondFactor(idp, server, loader),
    passwordContext: isHttpsOrLoopback(new URL(server.publicUrl)) ? PASSWORD_PROTECTED_TRANSPORT : PASSWORD,
    allowsDemoUser: server.onLoopback,
    throttle: server.throttle,
    persistentIdSecret,
    authorizationRules: idp.value.authorizationRules,
    publishAuthzService: idp.value.publishAuthzService,
  };
}

function buildSp(
  sp: Declared<'SamlSPEndpoint'>,
  party: Omit<LocalParty, 'nameIdFormats'>,
  server: ServerSettings,
  { findings }: Loader,
): EndpointWithoutPeers {
  const { nameIdFormat, requireAuthnStatement, userIdAttribute, attributeHeaders } = sp.value;
  const usedHeaders = new Set<string>();
  for (const [name, header] of Object.entries(attributeHeaders)) {
    if (RESERVED_HEADERS.test(header) || usedHeaders.has(header.toLowerCase())) {
      sp.error(
        findings,
        ['attributeHeaders', name],
        'CONFIG_CONFLICT',
        `The header ${header} is reserved, or is mapped to another attribute.`,
        {
          fix: 'Choose another, such as X-Auth-Groups.',
        },
      );
    }
    usedHeaders.add(header.toLowerCase());
  }
  const returnToOrigins = [server.publicUrl, ...sp.value.returnToOrigins].map((url) => new URL(url).origin);
  const defaultTarget = parseWebUrl(sp.value.defaultReturnTo ?? party.urls.home, party.urls.home);
  if (sp.value.defaultReturnTo && !returnToOrigins.includes(defaultTarget?.origin ?? ''))
    sp.error(findings, ['defaultReturnTo'], 'CONFIG_CONFLICT', 'defaultReturnTo is not on an allowed origin.', {
      fix: 'Write a path, or add its origin to returnToOrigins.',
    });
  return {
    ...party,
    role: 'sp',
    defaultReturnTo: defaultTarget?.href ?? party.urls.home,
    nameIdFormats: nameIdFormat ? [nameIdFormat] : [],
    requireAuthnStatement,
    userIdAttribute,
    // If true, urn:oid attribute names are replaced by their short names, such as mail.
    standardNames: sp.value.standardNames,
    discoveryUrl: sp.value.discoveryUrl,
    scopedAttributes: sp.value.scopedAttributes,
    returnToOrigins,
    attributeHeaders,
  };
}

/** Loads and checks the parts of an endpoint that do not depend on its peers' metadata. */
export async function planEndpoint(
  declared: DeclaredEndpoint,
  users: LoadedUsers,
  sharedSettings: ServerSettings,
  loader: Loader,
): Promise<EndpointPlan> {
  const server = serverSettingsFor(declared, sharedSettings);
  const mustSign =
    declared.kind === 'SamlIdPEndpoint' ||
    declared.value.enableArtifact ||
    declared.value.signRequestMessages ||
    declared.value.signResponseMessages;
  const isPublicServer = !isLoopback(new URL(server.publicUrl).hostname);
  const credentials = await loadCredentials(declared, mustSign, isPublicServer, loader);
  const party = partyOf(declared, credentials ?? NO_CREDENTIALS, server);
  // The keys failed to load, and that error has been reported. The flag makes later checks of the keys skip this
  // endpoint.
  const keysUnknown = !credentials;
  if (declared.kind === 'SamlSPEndpoint')
    return { declared, endpoint: buildSp(declared, party, server, loader), keysUnknown };
  const templates = await planTemplates(declared, loader);
  const endpoint = await buildIdp(declared, party, templates.inUse, users, server, loader);
  checkGeneratedIds(declared, endpoint, [...templates.inUse, ...templates.query], loader.findings);
  return { declared, endpoint, templates, keysUnknown };
}
