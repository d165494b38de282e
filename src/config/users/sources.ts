import { AppPasswordSource, AppSessionSource } from '../../authn/sources/app/source.js';
import type { AppUsersByKey, PasswordUsers, SessionUsers } from '../../authn/sources/app/types.js';
import type { UserSource } from '../../authn/sources/directory.js';
import { FileUserSource } from '../../authn/sources/file/source.js';
import { ACTIVE_DIRECTORY_DEFAULTS, LDAP_DEFAULTS } from '../../authn/sources/ldap/options.js';
import { BrokerSource, OidcSource } from '../../authn/sources/oidc/source.js';
import { lowerAscii } from '../../federation/rules/strings.js';
import { UNSPECIFIED_CONTEXT } from '../../saml/parts/authn-context.js';
import { problem } from '../../util/errors.js';
import { isHttpsOrLoopback, isLoopback } from '../../util/urls.js';
import { endpointIdOf } from '../declared-endpoint.js';
import type { ServerSettings } from '../model.js';
import type { Declared, DeclaredAs } from '../reading/catalog.js';
import { type Loader, sourceName } from '../reading/loader.js';
import { parseUsersFile } from './users-file.js';

export const USER_SOURCE_KINDS = [
  'FileUserSource',
  'LdapUserSource',
  'SamlUserSource',
  'OidcUserSource',
  'AppUserSource',
] as const;
export type DeclaredUsers = DeclaredAs<(typeof USER_SOURCE_KINDS)[number]>;
type Users = UserSource | undefined;
export type LoadedUsers = ReadonlyMap<DeclaredUsers, Users>;

async function loadFile(source: Declared<'FileUserSource'>, server: ServerSettings, loader: Loader): Promise<Users> {
  const path = sourceName(source, source.value.file);
  const file = await loader.file(source, ['file'], source.value.file, 'users', (bytes) => parseUsersFile(path, bytes));
  if (!file) return undefined;
  loader.findings.merge(file.findings);
  if (file.demoUser && !server.onLoopback) {
    const where = `listen is ${server.listen.host} and publicUrl is ${server.publicUrl}`;
    loader.findings.error(
      file.demoUser,
      problem('DEMO_USER_REFUSED', `The demo user’s password is public, so she works only on loopback, but ${where}.`),
    );
  }
  return new FileUserSource(file.users, typeof source.value.file === 'string' ? path : undefined);
}

async function loadLdap(source: Declared<'LdapUserSource'>, loader: Loader): Promise<Users> {
  const { url, activeDirectory, startTls, bindDn, bindPassword, caCertificateFile } = source.value;
  const defaults = activeDirectory ? ACTIVE_DIRECTORY_DEFAULTS : LDAP_DEFAULTS;
  const {
    searchFilter = defaults.searchFilter,
    userIdAttribute = defaults.userIdAttribute,
    attributes = defaults.attributes,
    groups = defaults.groups,
  } = source.value;
  const conflict = (property: string, detail: string, fix: string): undefined =>
    source.error(loader.findings, [property], 'CONFIG_CONFLICT', detail, { fix });
  const urls = [url].flat();
  const plain = urls.filter((one) => one.startsWith('ldap:'));
  if (startTls && plain.length < urls.length)
    conflict('startTls', 'An ldaps:// connection is already encrypted.', 'Remove startTls, or use ldap://.');
  if (!startTls && plain.some((one) => !isLoopback(new URL(one).hostname))) {
    conflict('url', 'Passwords would cross the network in the clear.', 'Use ldaps://, or set startTls to true.');
  }
  if (groups?.nested && !groups.searchFilter.includes('{dn}'))
    conflict(
      'groups',
      'Groups are nested by their DN, but searchFilter has no {dn}.',
      'Use a filter such as (member={dn}), or remove nested.',
    );
  const isActiveDirectory = activeDirectory || /sAMAccountName|userPrincipalName/i.test(searchFilter + userIdAttribute);
  if (isActiveDirectory && groups && groups.securityOnly === undefined)
    source.warn(
      loader.findings,
      ['groups'],
      'DISTRIBUTION_LISTS_COUNT',
      `The groups from "${source.key}" include distribution lists, so whoever can create or edit a mailing list can grant access.`,
    );
  const password = await loader.secret(source, ['bindPassword'], bindPassword);
  if (password === '' || (bindDn === undefined) !== (bindPassword === undefined)) {
    conflict(
      'bindPassword',
      'bindDn and a bindPassword that is not empty go together.',
      'Give both, or neither for an anonymous search.',
    );
  }
  // Loaded on demand, to keep the start quick for those who have no directory.
  const [{ LdapUserSource }, { checkFilter }] = await Promise.all([
    import('../../authn/sources/ldap/source.js'),
    import('../../authn/sources/ldap/filters.js'),
  ]);
  await loader.attempt(source, ['searchFilter'], () => checkFilter(searchFilter));
  if (groups) await loader.attempt(source, ['groups', 'searchFilter'], () => checkFilter(groups.searchFilter));
  const ca = await loader.pemBundle(source, ['caCertificateFile'], caCertificateFile);
  return new LdapUserSource({
    ...source.value,
    urls,
    searchFilter,
    userIdAttribute,
    attributes,
    groups,
    ca,
    bind: bindDn && password ? { dn: bindDn, password } : undefined,
  });
}

const OIDC_ATTRIBUTES = { mail: 'email', displayName: 'name', givenName: 'given_name', sn: 'family_name' };

async function loadOidc(source: Declared<'OidcUserSource'>, loader: Loader): Promise<Users> {
  const {
    issuer,
    clientId,
    scopes,
    attributes = OIDC_ATTRIBUTES,
    domains,
    contextClass = UNSPECIFIED_CONTEXT,
    ownReturnUrl,
    plainNameIds,
  } = source.value;
  const conflict = (property: string, detail: string, fix: string): undefined =>
    source.error(loader.findings, [property], 'CONFIG_CONFLICT', detail, { fix });
  if (!isHttpsOrLoopback(new URL(issuer)))
    conflict('issuer', 'Tokens would cross the network in the clear.', 'Use https.');
  if (ownReturnUrl && !/^\w[\w.-]*$/.test(source.key))
    conflict('key', 'With ownReturnUrl the key is part of a URL.', 'Use only letters, digits, "-", "_" and ".".');
  if (plainNameIds && !domains)
    conflict(
      'plainNameIds',
      'Anyone with an account there could pass for a main user.',
      'List the domains that this provider speaks for.',
    );
  const clientSecret = await loader.secret(source, ['clientSecret'], source.value.clientSecret);
  if (clientSecret === '')
    conflict('clientSecret', 'The secret is empty.', 'Give the one that the provider shows for this client.');
  return new OidcSource({
    issuer,
    clientId,
    clientSecret: clientSecret ?? '',
    scopes: [...new Set(['openid', ...scopes])],
    attributes,
    domains: domains?.map(lowerAscii),
    plainNameIds,
    contextClass,
    ownReturnUrl,
  });
}

const NOBODY = { authenticate: () => undefined, find: () => undefined };

function loadApp(
  source: Declared<'AppUserSource'>,
  { limits }: ServerSettings,
  appUsers: AppUsersByKey | undefined,
  { findings }: Loader,
): Users {
  const {
    key,
    value: { loginUrl, contextClass = UNSPECIFIED_CONTEXT },
  } = source;
  const users = appUsers && Object.hasOwn(appUsers, key) ? appUsers[key] : undefined;
  const { authenticate, find, current } = (users ?? {}) as Record<string, unknown>;
  const isWhole = loginUrl
    ? typeof current === 'function'
    : typeof authenticate === 'function' && typeof find === 'function';
  if (!isWhole)
    source[appUsers ? 'error' : 'warn'](
      findings,
      ['key'],
      'CONFIG_REFERENCE_UNKNOWN',
      `It works only in an application that gives createSignet the functions of users.${key}.`,
      {
        fix: 'Give authenticate and find; or give current, and set loginUrl.',
      },
    );
  const given = isWhole ? users : { ...NOBODY, current: NOBODY.find };
  return loginUrl
    ? new AppSessionSource(key, limits.appSeconds, given as SessionUsers, loginUrl, contextClass)
    : new AppPasswordSource(key, limits.appSeconds, given as PasswordUsers);
}

export async function loadUsers(
  source: DeclaredUsers,
  server: ServerSettings,
  appUsers: AppUsersByKey | undefined,
  loader: Loader,
): Promise<Users> {
  if (source.kind === 'FileUserSource') return loadFile(source, server, loader);
  if (source.kind === 'LdapUserSource') return loadLdap(source, loader);
  if (source.kind === 'OidcUserSource') return loadOidc(source, loader);
  if (source.kind === 'AppUserSource') return loadApp(source, server, appUsers, loader);
  const [sp] = loader.catalog.find(source, ['endpointId'], source.value.endpointId, 'SamlSPEndpoint');
  return sp && new BrokerSource(endpointIdOf(sp));
}
