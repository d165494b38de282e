import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { logoutResponseUrl } from '../../support/hosts.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { keyDescriptor, MockIdp, nameId, status } from '../../support/mock-peers.js';
import { acme, customer, globex, SHARED, SHARED_DEFAULTS, startTenantApp } from '../../support/tenants.js';
import { base64, redirectQuery, statusOf } from '../../support/xml.js';

const { entityId: sp, assertionConsumerServiceUrl: acs, singleLogoutServiceUrl: slo } = SHARED_DEFAULTS;
const startShared = (more = {}) =>
  startTenantApp({ acme: customer(1, acme), globex: customer(2, globex), ...more }, { defaults: SHARED_DEFAULTS });
const logoutRequest = (idp, Destination = slo) =>
  idp.message('LogoutRequest', { Destination }, `${nameId('alice')}<samlp:SessionIndex>index-1</samlp:SessionIndex>`);

describe('at a shared ACS URL', () => {
  test('the stored request picks the tenant', async () => {
    const site = await startShared();
    const agent = site.browser();
    const [first, second] = [await site.begin('acme', agent), await site.begin('globex', agent)];
    await site.post(agent, acs, globex.login(second, { subject: nameId('bob') }));
    await site.post(agent, acs, acme.login(first));
    expect([first.sp, await site.userAt('acme', agent), await site.userAt('globex', agent)]).toEqual([
      sp,
      'alice',
      'bob',
    ]);
  });

  test('one tenant’s IdP cannot answer another’s request', async () => {
    const site = await startShared();
    const agent = site.browser();
    const page = await site.post(agent, acs, globex.login(await site.begin('acme', agent)));
    expect([page.status, await site.userAt('acme', agent), await site.userAt('globex', agent)]).toEqual([
      expect.toSatisfy((code) => code >= 400),
      undefined,
      undefined,
    ]);
  });

  test('an unsigned InResponseTo cannot move an assertion to another tenant of the same IdP', async () => {
    const site = await startShared({ twin: customer(3, acme) });
    const agent = site.browser();
    const [own, other] = [await site.begin('acme', agent), await site.begin('twin', agent)];
    for (const requestId of [own.requestId, undefined])
      await site.post(agent, acs, acme.response(other, acme.sign(acme.assertion({ ...own, requestId }))));
    expect(await site.userAt('twin', agent)).toBeUndefined();
  });

  test('an unsolicited Response is refused, even if the customer allows it', async () => {
    const idp = { xml: acme.metadata(), overrides: { allowUnsolicitedResponses: true } };
    const site = await startShared({ acme: { id: 1, idp } });
    const agent = site.browser();
    const { requestId } = await site.begin('acme', agent);
    for (const fields of [{}, { RelayState: requestId }]) {
      const page = await agent.follow(agent.post(acs, { SAMLResponse: base64(acme.login({ sp, acs })), ...fields }));
      expect([page.code, await site.userAt('acme', agent)]).toEqual(['UNSOLICITED_REFUSED', undefined]);
    }
  });

  test('the Artifact binding is refused', async () => {
    const site = await startShared();
    const own = { enableArtifact: true, privateKey: keyPem(key('own')), certificateFile: pems(key('own')) };
    const { problems } = await site.tenants.check('acme', customer(1, acme, { sp: own }));
    expect(problems[0].message).toMatch(/another’s artifact/);
    const agent = site.browser();
    const { requestId } = await site.begin('acme', agent);
    await agent.get(`${acs}?SAMLart=AAQ&RelayState=${requestId}`);
    expect(site.logs.at(-1).msg).toMatch(/artifact is not accepted/);
  });

  test('a GET without a message is the application’s', async () => {
    const site = await startShared();
    expect((await site.browser().get(acs)).body).toBe('The application’s own page');
  });
});

describe('at a shared logout URL', () => {
  async function loggedInAtBoth(more = {}) {
    const site = await startShared(more);
    const agent = site.browser();
    await site.logIn('acme', acme, agent);
    await site.logIn('globex', globex, agent);
    const users = async () => [await site.userAt('acme', agent), await site.userAt('globex', agent)];
    return { site, agent, users };
  }

  test.each(['Redirect', 'POST'])(
    'a LogoutRequest by %s ends the session of its issuer’s tenant only',
    async (binding) => {
      const { agent, users } = await loggedInAtBoth();
      const sent =
        binding === 'POST'
          ? agent.post(slo, { SAMLRequest: base64(acme.sign(logoutRequest(acme))) }, { crossSite: true })
          : agent.get(`${slo}?${redirectQuery('SAMLRequest', logoutRequest(acme), { signer: acme.signing })}`);
      const { message } = await agent.follow(sent, acme.url);
      expect([statusOf(message.xml), await users()]).toEqual([['Success'], [undefined, 'alice']]);
    },
  );

  test('a tenant that claims another’s issuer cannot end that one’s session, or keep its logout from it', async () => {
    const impostor = new MockIdp('globex', { entityId: acme.entityId });
    const site = await startShared({ globex: customer(2, impostor) });
    for (const [signer, expected] of [
      [impostor, ['alice', undefined]],
      [acme, [undefined, 'alice']],
    ]) {
      const agent = site.browser();
      await site.logIn('acme', acme, agent);
      await site.logIn('globex', impostor, agent);
      await agent.get(`${slo}?${redirectQuery('SAMLRequest', logoutRequest(acme), { signer: signer.signing })}`);
      expect([await site.userAt('acme', agent), await site.userAt('globex', agent)]).toEqual(expected);
    }
  });

  test('a long LogoutRequest without cookies is not stored', async () => {
    const site = await startShared();
    const SAMLRequest = base64(`${logoutRequest(acme)}${' '.repeat(33 * 1024)}`);
    await site.browser().post(slo, { SAMLRequest }, { crossSite: true });
    expect(site.logs.at(-1).msg).toMatch(/longer than 32768/);
  });

  test('a LogoutResponse goes to the tenant that sent the request', async () => {
    const { agent, users } = await loggedInAtBoth();
    const { message } = await agent.logOut(`${SHARED}/sso/acme/logout`, acme.url);
    const xml = acme.message('LogoutResponse', { Destination: slo, InResponseTo: message.id }, status());
    const page = await agent.open(`${slo}?${redirectQuery('SAMLResponse', xml, { signer: acme.signing })}`);
    expect([page.heading, await users()]).toEqual(['Logged out', [undefined, 'alice']]);
  });
});

test('a tenant’s own logout URL takes a LogoutResponse', async () => {
  const site = await startTenantApp({ acme: customer(1, acme) });
  const agent = site.browser();
  await site.logIn('acme', acme, agent);
  const { message } = await agent.logOut(`${SHARED}/sso/acme/logout`, acme.url);
  expect((await agent.open(logoutResponseUrl(`${SHARED}/sso/acme`, message.id, acme))).heading).toBe('Logged out');
});

test.each([
  ['URLs of their own', {}, 1],
  ['shared URLs', SHARED_DEFAULTS, 2],
])('with %s, no setting of tenant B affects tenant A or is accepted at A', async (_name, defaults, seed) => {
  const site = await startTenantApp({ a: customer(1, acme) }, { defaults });
  const ofA = await site.tenants.connection('a');
  const urlOfA = fc.constantFrom(
    ofA.assertionConsumerUrl,
    ofA.singleLogoutUrl,
    ofA.metadataUrl,
    `${SHARED}/sso/a/login`,
    `${SHARED}/sso/a/other`,
  );
  const settingsOfB = fc.record({
    entityId: fc.constantFrom(acme.entityId, globex.entityId),
    certificates: fc.subarray([acme, globex], { minLength: 1 }).map((idps) => idps.map(({ name }) => name)),
    allowUnsolicitedResponses: fc.boolean(),
    isLoadedFirst: fc.boolean(),
    sp: fc.dictionary(fc.constantFrom('assertionConsumerServiceUrl', 'singleLogoutServiceUrl', 'metadataUrl'), urlOfA, {
      maxKeys: 2,
      noNullPrototype: true,
    }),
    more: fc.constantFrom({}, { entityId: ofA.entityId }, { contextPath: '/sso/a' }, { contextPath: '/sso' }),
  });
  const outcomes = new Set();

  async function isIsolated({ entityId, certificates, allowUnsolicitedResponses, isLoadedFirst, sp, more }) {
    const idpOfB = new MockIdp('globex', { entityId });
    const keys = certificates.map((name) => keyDescriptor('signing', [new MockIdp(name).signing])).join('');
    site.rows.set('b', {
      id: 2,
      idp: { xml: idpOfB.metadata({ keys }), overrides: { allowUnsolicitedResponses } },
      sp: { ...sp, ...more },
    });
    const { ok } = await site.tenants.refresh('b');
    outcomes.add(ok);
    if (isLoadedFirst) await site.tenants.refresh('a');

    // B's IdP answers A's request, B's own request, and no request, each at A's URL. It then logs the browser in at B.
    const visitor = site.browser();
    const atA = await site.begin('a', visitor);
    const atB = ok ? await site.begin('b', visitor) : {};
    for (const requestId of [atA.requestId, atB.requestId, undefined])
      await site.post(visitor, atA.acs, idpOfB.login({ ...atA, requestId }));
    if (ok) await site.logIn('b', idpOfB, visitor);
    expect(await site.userAt('a', visitor)).toBeUndefined();

    await site.logIn('a', acme, visitor);
    const request = logoutRequest(idpOfB, ofA.singleLogoutUrl);
    await visitor.get(`${ofA.singleLogoutUrl}?${redirectQuery('SAMLRequest', request, { signer: idpOfB.signing })}`);
    expect(await site.userAt('a', visitor)).toBe('alice');
  }
  await fc.assert(fc.asyncProperty(settingsOfB, isIsolated), { seed, numRuns: 60 });
  expect(outcomes).toEqual(new Set([true, false]));
});
