import { UNSPECIFIED_CONTEXT } from '../../../saml/parts/authn-context.js';
import type { UserSourceType } from '../source-type.js';
import { appUsersSchema } from './schema.js';
import { appSessionMethod } from './session-method.js';
import { AppPasswordSource, AppSessionSource } from './source.js';
import type { PasswordUsers, SessionUsers } from './types.js';

/** Stands in for the application's functions when they are missing, so that the rest of the configuration loads. */
const NO_USERS = { authenticate: () => undefined, find: () => undefined, current: () => undefined };

export const appSourceType: UserSourceType<typeof appUsersSchema, AppPasswordSource | AppSessionSource> = {
  schema: appUsersSchema,

  load({ key, loginUrl, contextClass = UNSPECIFIED_CONTEXT }, loader) {
    const { appUsers, limits } = loader;
    const appFunctions = appUsers && Object.hasOwn(appUsers, key) ? appUsers[key] : undefined;
    const { authenticate, find, current } = (appFunctions ?? {}) as Record<string, unknown>;
    const isComplete = loginUrl
      ? typeof current === 'function'
      : typeof authenticate === 'function' && typeof find === 'function';
    // The command line has no application functions at all, so their absence is only a warning there.
    if (!isComplete)
      loader[appUsers ? 'error' : 'warn'](
        ['key'],
        'CONFIG_REFERENCE_UNKNOWN',
        `This source works only in an application that gives createSignet the functions of users.${key}.`,
        { fix: 'Give authenticate and find; or give current, and set loginUrl.' },
      );
    const users = isComplete ? appFunctions : NO_USERS;
    return loginUrl
      ? new AppSessionSource(key, limits.appSeconds, users as SessionUsers, loginUrl, contextClass)
      : new AppPasswordSource(key, limits.appSeconds, users as PasswordUsers);
  },

  loginMethod: (idp, { key, source }) =>
    source instanceof AppSessionSource ? appSessionMethod(idp, key, source) : undefined,
};
