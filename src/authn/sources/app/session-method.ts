import { redirectTo } from '../../../saml/outbound/messages.js';
import { isMultiFactorClass, MULTI_FACTOR } from '../../../saml/parts/authn-context.js';
import { SignetError } from '../../../util/errors.js';
import { withQuery } from '../../../util/urls.js';
import type { AuthnEndpoint } from '../../endpoint.js';
import type { LoginMethod } from '../../login-method.js';
import { isFresh } from '../../mfa/changes.js';
import { meetsRequirements, upstreamContextFor } from '../../requirements.js';
import { MANAGE_ACCOUNT, type LoginTransaction } from '../../transaction.js';
import type { AppSessionSource } from './source.js';

/** The tolerance for a login time, because many applications round that time down to whole seconds. */
const ROUNDING_MS = 1000;

/** True if the login at the application, made at `authenticatedAt`, is recent enough for the transaction. */
function isNewEnough(transaction: LoginTransaction, authenticatedAt: Date | undefined, now: number): boolean {
  // The fixed handle MANAGE_ACCOUNT means that the user wants to edit their account settings, which needs a recent
  // login. If the application reports no login time, the login counts as recent.
  if (transaction.handle === MANAGE_ACCOUNT) return isFresh(authenticatedAt?.getTime() ?? now, now);
  // ForceAuthn needs a login after `savedAt`, when the SP's request was stored. The Infinity and -Infinity defaults
  // make the comparison false if the request is not stored yet, or if the application reports no login time.
  const { forceAuthn, savedAt = Infinity } = transaction.requirements;
  return !forceAuthn || (authenticatedAt?.getTime() ?? -Infinity) + ROUNDING_MS > savedAt;
}

/**
 * Logs users in by the embedding application's own session, and sends a user without a suitable session to the
 * application's login page. The return URL sets `choice.source` to `key`, so that a user who comes back from that page
 * is recognised and is not redirected in a loop.
 */
export function appSessionMethod(idp: AuthnEndpoint, key: string, source: AppSessionSource): LoginMethod {
  return {
    source: key,
    canSatisfy: () => true,
    loginOption: () => ({ kind: 'button', name: key, source: key }),

    async detectLogin(transaction, choice, { browser, now }) {
      const user = await source.current(browser.request);
      const hasReturned = choice.source === key;
      if (!user && hasReturned)
        throw new SignetError(
          'STATUS_NOT_SUCCESS',
          'The user came back from the application’s login page without a session.',
        );
      if (!user) return undefined;
      const isNew = isNewEnough(transaction, user.authenticatedAt, now);
      if (!isNew && hasReturned)
        throw new SignetError('AUTHN_NOT_FRESH', 'The application shows no new login.', {
          fix: 'Have its login page honour forceAuthn=true, and give authenticatedAt.',
        });
      const authentication = {
        instant: user.authenticatedAt?.getTime() ?? now,
        contextClass: user.contextClass,
        // A login with one multi-factor class satisfies a request for any of the other multi-factor classes too.
        alsoEarned: isMultiFactorClass(user.contextClass) ? MULTI_FACTOR : undefined,
      };
      // After the user has come back, even an insufficient login is returned, and the caller refuses it. Before that,
      // undefined sends the user to the application's login page.
      return isNew && (hasReturned || meetsRequirements(idp, transaction.requirements, authentication))
        ? { user, authentication }
        : undefined;
    },

    redirect(transaction, { hint }) {
      const { forceAuthn, isPassive } = transaction.requirements;
      if (isPassive) throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
      const wantsFactor = upstreamContextFor(transaction.requirements)?.classes.some(isMultiFactorClass);
      const url = new URL(source.loginUrl, idp.urls.home);
      const returnTo = withQuery(idp.urls.login, { request: transaction.handle, source: key });
      for (const [name, value] of Object.entries({ returnTo, forceAuthn, secondFactor: wantsFactor, login_hint: hint }))
        if (value) url.searchParams.set(name, String(value));
      return Promise.resolve(redirectTo(url.href));
    },
  };
}
