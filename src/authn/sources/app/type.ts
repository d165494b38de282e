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
    // With `loginUrl`, users log in on the embedding application's own page, and `current` reports who is logged in.
    // Without it, they enter a password at Signet, which needs `authenticate` and `find`.
    const hasRequiredFunctions = loginUrl
      ? typeof current === 'function'
      : typeof authenticate === 'function' && typeof find === 'function';
    // `appUsers` is undefined in the `signet` command, which has no embedding application. Missing functions are only a
    // warning there, so that the command can still load an application's configuration.
    if (!hasRequiredFunctions)
      loader[appUsers ? 'error' : 'warn'](
        ['key'],
        'CONFIG_REFERENCE_UNKNOWN',
        `This source works only in an application that gives createSignet the functions of users.${key}.`,
        { fix: 'Give authenticate and find; or give current, and set loginUrl.' },
      );
    const users = hasRequiredFunctions ? appFunctions : NO_USERS;
    return loginUrl
      ? new AppSessionSource(key, limits.appSeconds, users as SessionUsers, loginUrl, contextClass)
      : new AppPasswordSource(key, limits.appSeconds, users as PasswordUsers);
  },

  loginMethod: (idp, { key, source }) =>
    source instanceof AppSessionSource ? appSessionMethod(idp, key, source) : undefined,
};
