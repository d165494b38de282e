import { TestLoginError } from './errors.js';
import { IdentityProvider } from './identity-provider.js';
import { logIn } from './log-in.js';
import type { TestIdp, TestIdpOptions } from './types.js';

/**
 * Creates an IdP with a new key, for testing an application's login. It logs in whomever the test names, so never give
 * its metadata to a production system.
 *
 * @example
 * const idp = createTestIdp();
 * const config = [{ type: 'SamlMetadata', key: 'company', xml: idp.metadata }]; // and the application's SP
 * const cookie = await idp.logIn('http://127.0.0.1:3000/private', { id: 'alice', attributes: { groups: ['staff'] } });
 * const response = await fetch('http://127.0.0.1:3000/private', { headers: { cookie } });
 */
export function createTestIdp(defaults: TestIdpOptions = {}): TestIdp {
  const idp = new IdentityProvider(defaults);
  const logins = new Set<Promise<string>>();
  let isClosed = false;
  return {
    entityId: idp.entityId,
    metadata: idp.metadata,
    async logIn(url, user, options) {
      if (isClosed) throw new TestLoginError('This test IdP has been closed. Call close after the last login.');
      const login = logIn(idp, url, user, { ...defaults, ...options });
      logins.add(login);
      return login.finally(() => logins.delete(login));
    },
    async close() {
      isClosed = true;
      await Promise.allSettled(logins);
    },
  };
}
