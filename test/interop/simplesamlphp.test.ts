import { beforeAll, describe, expect, test } from 'vitest';
import { sessionOf } from '../support/flows.js';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { browserFor, keepCookies, signetAsIdp, signetAsSp } from './peers/federation.js';
import { testClearLogin, testEncryptedLoginAndLogout, TRANSIENT } from './peers/server-sp-tests.js';
import { SSP_IDP, startSimpleSamlIdp, startSimpleSamlSp } from './peers/simplesamlphp.js';
import { expectAssertion, expectLogout, messagesOf } from './peers/wire.js';

describe('SimpleSAMLphp as SP', () => {
  const options = { nameId: TRANSIENT, idp: { publishAuthzService: false } };
  testClearLogin(startSimpleSamlSp, options);
  testEncryptedLoginAndLogout((metadata) => startSimpleSamlSp(metadata, { encrypted: true }), options);

  // SimpleSAMLphp's check of a PDPDescriptor is inverted, so it refuses every valid one.
  test('cannot load metadata that lists the AuthzService', async () => {
    const { site, peer } = await signetAsIdp(startSimpleSamlSp, { idp: { publishAuthzService: true } });
    expect((await browserFor(site, peer).open(peer.loginUrl)).asksForPassword).toBe(false);
    expect(peer.log!()).toContain('Must have at least one AuthzService in PDPDescriptor');
  });
});

describe('SimpleSAMLphp as IdP', () => {
  let site, peer;
  beforeAll(async () => {
    ({ site, peer } = await signetAsSp((metadata) => startSimpleSamlIdp(metadata, { encrypted: true }), {
      sp: { enforceAssertionEncryption: true, encryptNameIds: true },
    }));
  });

  async function logIn(at = { site, peer }) {
    const agent = browserFor(at.site, at.peer);
    await agent.logIn(`${at.site.sp}/login`);
    const copy = keepCookies(at.site, agent);
    const session = await sessionOf(copy, at.site.sp);
    expect(session).toMatchObject({ issuer: SSP_IDP, nameId: TRANSIENT, attributes: ALICE_ATTRIBUTES });
    expect(await at.peer.session(copy)).toBeDefined();
    return [agent, copy];
  }

  async function expectBothSessionsEnded(agent) {
    expect([await sessionOf(agent, site.sp), await peer.session(agent)]).toEqual([undefined, undefined]);
  }

  test('logs in with a clear assertion', async () => {
    const [agent] = await logIn(await signetAsSp(startSimpleSamlIdp));
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted: false });
  });

  test('logs in with an encrypted assertion', async () => {
    const [agent] = await logIn();
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted: true });
  });

  test('a logout begun at Signet, with an encrypted NameID, ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn();
    expect((await agent.logOut(`${site.sp}/logout`)).body).toContain('<h1>Logged out</h1>');
    expectLogout(['Redirect'], agent);
    await expectBothSessionsEnded(withOldCookies);
  });

  test('a logout begun at the IdP, with an encrypted NameID, ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn();
    expect((await agent.open(peer.logoutUrl)).body).toBe('Goodbye');
    expectLogout(['Redirect'], agent);
    await expectBothSessionsEnded(withOldCookies);
  });
});
