import { beforeAll, describe, expect, test } from 'vitest';
import { requestingContext, MFA, outcome, visit, wiki } from '../support/factors.js';
import { sessionOf } from '../support/flows.js';
import { freePort } from '../support/net.js';
import { filePeer, idpAndSp, Site } from '../support/site.js';
import { browserFor } from './peers/federation.js';
import { startGlewlwyd, startOidcProvider } from './peers/openid-providers.js';

/** Starts an IdP whose user source is the OpenID provider, and an SP on the same server. */
async function siteOn(startProvider, sourceOf = (provider) => provider) {
  const port = await freePort();
  const provider = await startProvider(`http://localhost:${port}/saml-idp/login/oidc`);
  const objects = [
    ...idpAndSp({
      idp: { userSourceId: 'provider', peerSamlMetadataIds: ['sp', 'wiki'] },
      template: { attributes: [{ name: 'mail' }, { name: 'displayName' }] },
    }),
    filePeer('wiki'),
    { type: 'OidcUserSource', key: 'provider', ...sourceOf(provider) },
  ];
  return { provider, site: await (await Site.create(objects, { port, files: wiki.files() })).spawn() };
}

describe('oidc-provider', () => {
  let site, provider;
  beforeAll(async () => void ({ site, provider } = await siteOn(startOidcProvider)));
  const logInAtProvider = (agent, { url }, query) => agent.open(`${url}?${new URLSearchParams(query)}`, 'https://');

  test.each([
    ['carol', { mail: ['carol@example.org'] }],
    ['dave', {}],
  ])('logs %s in, and releases the mail address only if it is verified', async (login, mail) => {
    const agent = browserFor(site);
    await logInAtProvider(agent, await agent.open(`${site.sp}/login`), { login });
    const { userId, attributes } = await sessionOf(agent, site.sp);
    expect([userId, attributes]).toEqual([`${provider.issuer}!${login}`, { displayName: ['Carol Example'], ...mail }]);
  });

  test('honours IsPassive and ForceAuthn, and passes REFEDS MFA in both directions', async () => {
    const agent = browserFor(site);
    expect(outcome(await visit(site, agent, wiki, { header: { IsPassive: true } }))).toBe('NoPassive');
    expect(
      outcome(
        await logInAtProvider(agent, await visit(site, agent, wiki, requestingContext([MFA])), { login: 'carol' }),
      ),
    ).toBe('NoAuthnContext');
    const page = await visit(site, agent, wiki, { ...requestingContext([MFA]), header: { ForceAuthn: true } });
    expect([page.heading, outcome(await logInAtProvider(agent, page, { login: 'carol', acr: MFA }))]).toEqual([
      'Provider',
      MFA,
    ]);
  });
});

test('glewlwyd logs a user in, and the mail address is left out because glewlwyd does not report it as verified', async () => {
  const { site, provider } = await siteOn(startGlewlwyd, ({ source }) => ({ ...source, scopes: ['openid'] }));
  const agent = browserFor(site, provider);
  await provider.logIn(agent);
  const { location } = await agent.open(`${site.sp}/login`, provider.source.issuer);
  await agent.open(`${location}&g_continue`);
  const { userId, attributes } = await sessionOf(agent, site.sp);
  expect([userId.split('!')[0], attributes]).toEqual([provider.source.issuer, { displayName: ['Carol Example'] }]);
});
