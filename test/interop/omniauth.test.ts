import { beforeAll, describe, expect, test } from 'vitest';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { browserFor, keepCookies, signetAsIdp } from './peers/federation.js';
import { ASSERTIONS } from './peers/library-tests.js';
import { startOmniAuth } from './peers/omniauth.js';
import { deliverAltered, deliverWithAddedSpace, refusalCode } from './peers/tamper.js';
import { expectAssertion, expectLogout, messagesOf } from './peers/wire.js';

const ALICE = { nameId: 'alice', attributes: ALICE_ATTRIBUTES };

const start = (encrypted: boolean) =>
  signetAsIdp((metadata) => startOmniAuth(metadata, { encrypted }), {
    idp: { encryptAssertions: encrypted, wantRequestMessagesSigned: true },
  });

describe('omniauth-saml as SP', () => {
  let site, peer;
  beforeAll(async () => {
    ({ site, peer } = await start(false));
  });

  async function logIn(at = { site, peer }) {
    const agent = browserFor(at.site, at.peer);
    await agent.logIn(at.peer.loginUrl);
    const copy = keepCookies(at.site, agent);
    expect(await at.peer.session(copy)).toEqual(ALICE);
    return [agent, copy];
  }

  async function expectBothSessionsEnded(agent) {
    expect(await peer.session(agent)).toBeUndefined();
    expect((await agent.open(peer.loginUrl)).asksForPassword).toBe(true);
  }

  test.each(ASSERTIONS)('logs in with a signed request and %s assertion', async (_, encrypted) => {
    const [agent] = await logIn(encrypted ? await start(true) : undefined);
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted });
  });

  test('accepts a login begun at Signet', async () => {
    const agent = browserFor(site, peer);
    await agent.logIn(`${site.idp}/login?sp=urn:test:omniauth:sp`);
    expect(messagesOf('AuthnRequest', agent)).toEqual([]);
    expect(await peer.session(agent)).toEqual(ALICE);
  });

  // ruby-saml neither reads nor writes an EncryptedID in a LogoutRequest.
  test('a logout begun at the SP ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn();
    expect((await agent.open(peer.logoutUrl)).body).toBe('Goodbye');
    expectLogout(['Redirect'], agent, [], { encrypted: false });
    await expectBothSessionsEnded(withOldCookies);
  });

  test('a logout begun at Signet ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn();
    expect((await agent.logOut(`${site.idp}/logout`)).heading).toBe('Logged out');
    expectLogout(['Redirect'], agent, [], { encrypted: false });
    await expectBothSessionsEnded(withOldCookies);
  });

  test('refuses a Response with an altered attribute', async () => {
    const agent = browserFor(site, peer);
    const response = await agent.logIn(peer.loginUrl, { stopAt: `${peer.loginUrl}/callback` });
    const { body } = await deliverAltered(agent, response, '>staff<', '>board<');
    expect(body).toBe('Invalid Signature on SAML Response');
    expect(await peer.session(agent)).toBeUndefined();
  });

  test('Signet refuses an altered AuthnRequest', async () => {
    const agent = browserFor(site, peer);
    const page = await deliverWithAddedSpace(agent, await agent.get(peer.loginUrl));
    expect(await refusalCode(site, page)).toBe('SIGNATURE_INVALID');
  });
});
