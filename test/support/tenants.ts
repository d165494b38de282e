import { vi } from 'vitest';
import { Agent } from './agent.js';
import { startHostApp } from './library.js';
import { MockIdp } from './mock-peers.js';
import { base64 } from './xml.js';

export const UNSIGNED = { signRequestMessages: false, signResponseMessages: false };
export const acme = new MockIdp('acme');
export const globex = new MockIdp('globex');

/** Returns a tenant that trusts one mock IdP. */
export const customer = (id, idp: MockIdp, more = {}) => ({ id, idp: { xml: idp.metadata() }, ...more });

export const SHARED = 'http://app.example';
export const SHARED_DEFAULTS = {
  entityId: `${SHARED}/metadata`,
  assertionConsumerServiceUrl: `${SHARED}/login/callback`,
  singleLogoutServiceUrl: `${SHARED}/logout/callback`,
};

/**
 * Starts an application at http://app.example whose tenants are in the map `rows`. `/app/KEY` requires a login at that
 * tenant. The agents that `browser` makes reach the application under any host name that ends in ".example".
 */
export async function startTenantApp(initial = {}, { defaults = {}, objects = [], hooks = {}, ...options } = {}) {
  const rows = new Map(Object.entries(initial));
  const load = vi.fn((key) => rows.get(key));
  const site = await startHostApp(objects, {
    server: { publicUrl: SHARED },
    tenants: { defaults: { ...UNSIGNED, ...defaults }, load, ...options },
    ...hooks,
  });
  const { tenants } = site.signet;
  site.app.get(
    '/app/:tenant',
    tenants.requireLogin((request) => request.params.tenant),
    (request, response) => response.json(request.identity),
  );
  site.app.use((_request, response) => response.status(404).send('The application’s own page'));
  const browser = () => new Agent({ route: (url) => url.replace(/^http:\/\/[\w.-]+\.example/, site.origin) });

  /** Starts a login at a tenant, and returns what a Response to it must say. */
  async function begin(key, agent) {
    const { entityId, assertionConsumerUrl: acs } = await tenants.connection(key);
    let page = await agent.get(`${SHARED}/app/${key}`, { accept: 'text/html' });
    while (page.location && !page.message) page = await agent.get(page.location);
    return { sp: entityId, acs, requestId: page.message?.id };
  }
  const post = (agent, acs, xml) => agent.follow(agent.post(acs, { SAMLResponse: base64(xml) }, { crossSite: true }));

  async function logIn(key, idp, agent = browser(), parts = {}) {
    const target = await begin(key, agent);
    return post(agent, target.acs, idp.login(target, parts));
  }
  const userAt = async (key, agent) => {
    const cookie = [...agent.jar((await tenants.connection(key)).assertionConsumerUrl)].map((pair) => pair.join('='));
    return (await tenants.identity(key, { headers: { cookie: cookie.join('; ') } }))?.userId;
  };
  return { ...site, rows, load, tenants, browser, begin, post, logIn, userAt };
}
