import type { z } from 'zod';
import { isLoopback } from '../../../util/urls.js';
import type { SourceLoader, UserSourceType } from '../source-type.js';
import type { PasswordSource } from '../source.js';
import { ACTIVE_DIRECTORY_DEFAULTS, LDAP_DEFAULTS } from './options.js';
import { ldapUsersSchema } from './schema.js';

async function load(
  settings: z.output<typeof ldapUsersSchema> & { key: string },
  loader: SourceLoader,
): Promise<PasswordSource> {
  const { url, activeDirectory, startTls, bindDn, bindPassword, caCertificateFile } = settings;
  const defaults = activeDirectory ? ACTIVE_DIRECTORY_DEFAULTS : LDAP_DEFAULTS;
  const {
    searchFilter = defaults.searchFilter,
    userIdAttribute = defaults.userIdAttribute,
    attributes = defaults.attributes,
    groups = defaults.groups,
  } = settings;
  const reportConflict = (property: string, detail: string, fix: string): undefined =>
    loader.error([property], 'CONFIG_CONFLICT', detail, { fix });
  const urls = [url].flat();
  const ldapSchemeUrls = urls.filter((serverUrl) => serverUrl.startsWith('ldap:'));
  if (startTls && ldapSchemeUrls.length < urls.length)
    reportConflict('startTls', 'An ldaps:// connection is already encrypted.', 'Remove startTls, or use ldap://.');
  if (!startTls && ldapSchemeUrls.some((serverUrl) => !isLoopback(new URL(serverUrl).hostname))) {
    reportConflict('url', 'Passwords would cross the network in the clear.', 'Use ldaps://, or set startTls to true.');
  }
  if (groups?.nested && !groups.searchFilter.includes('{dn}'))
    reportConflict(
      'groups',
      'Groups are nested by their DN, but searchFilter has no {dn}.',
      'Use a filter such as (member={dn}), or remove nested.',
    );
  // Active Directory's groups include distribution (mailing) lists unless `securityOnly` is true. Setting it to false
  // shows that the admin intends this, so only an unset value causes the warning.
  const looksLikeActiveDirectory =
    activeDirectory || /sAMAccountName|userPrincipalName/i.test(searchFilter + userIdAttribute);
  if (looksLikeActiveDirectory && groups && groups.securityOnly === undefined)
    loader.warn(
      ['groups'],
      'DISTRIBUTION_LISTS_COUNT',
      `The groups from "${settings.key}" include distribution lists, so whoever can create or edit a mailing list can grant access.`,
    );
  const password = await loader.secret(['bindPassword'], bindPassword);
  if (password === '' || (bindDn === undefined) !== (bindPassword === undefined)) {
    reportConflict(
      'bindPassword',
      'bindDn and bindPassword must be set together, and the password must not be empty.',
      'Give both, or neither for an anonymous search.',
    );
  }
  // The LDAP library is loaded on demand, so that a server without a directory starts faster.
  const [{ LdapUserSource }, { checkFilter }] = await Promise.all([import('./source.js'), import('./filters.js')]);
  await loader.attempt(['searchFilter'], () => checkFilter(searchFilter));
  if (groups) await loader.attempt(['groups', 'searchFilter'], () => checkFilter(groups.searchFilter));
  const ca = await loader.pemBundle(['caCertificateFile'], caCertificateFile);
  return new LdapUserSource({
    ...settings,
    urls,
    searchFilter,
    userIdAttribute,
    attributes,
    groups,
    ca,
    bind: bindDn && password ? { dn: bindDn, password } : undefined,
  });
}

export const ldapSourceType: UserSourceType<typeof ldapUsersSchema, PasswordSource> = { schema: ldapUsersSchema, load };
