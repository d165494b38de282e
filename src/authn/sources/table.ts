import { appSourceType } from './app/type.js';
import { fileSourceType } from './file/type.js';
import { ldapSourceType } from './ldap/type.js';
import { oidcSourceType } from './oidc/type.js';
import { samlSourceType } from './saml/type.js';
import type { UserSourceType } from './source-type.js';

/** Every type of user source, by the `type` of its configuration object. */
export const USER_SOURCE_TYPES = {
  FileUserSource: fileSourceType,
  LdapUserSource: ldapSourceType,
  SamlUserSource: samlSourceType,
  OidcUserSource: oidcSourceType,
  AppUserSource: appSourceType,
};

export type UserSourceKind = keyof typeof USER_SOURCE_TYPES;

export const USER_SOURCE_KINDS = Object.keys(USER_SOURCE_TYPES) as UserSourceKind[];

export const USER_SOURCE_SCHEMAS = Object.fromEntries(
  USER_SOURCE_KINDS.map((kind) => [kind, USER_SOURCE_TYPES[kind].schema]),
) as {
  [Kind in UserSourceKind]: (typeof USER_SOURCE_TYPES)[Kind]['schema'];
};

/** `kind` is the `type` of a configuration object that has been validated, so it is always in the table. */
export const sourceTypeOf = (kind: string): UserSourceType => USER_SOURCE_TYPES[kind as UserSourceKind];
