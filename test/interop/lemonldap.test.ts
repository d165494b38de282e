import { beforeAll, describe, expect, test } from 'vitest';
import { type Agent, Page } from '../support/agent.js';
import { sessionOf } from '../support/flows.js';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { browserFor, keepCookies, signetAsIdp, signetAsSp } from './peers/federation.js';
import { DEMO_USER, startLemonLdapIdp, startLemonLdapSp } from './peers/lemonldap.js';
import { deliverAltered, deliverWithAddedSpace, refusalCode } from './peers/tamper.js';
import { expectAssertion, expectLogout, has, messagesOf } from './peers/wire.js';

/** The portal ends its session before it reads a LogoutResponse, so only its log shows that it accepted one. */
const expectNoErrors = (peer) => expect(peer.log()).not.toContain('[error]');

describe('LemonLDAP::NG as SP', () => {
  const ALICE = { nameId: 'alice@example.org', attributes: ALICE_ATTRIBUTES };
  // The portal asks for the mail address as the NameID.
  const start = (idp = {}, options = {}) =>
    signetAsIdp((metadata) => startLemonLdapSp(metadata, options), {
      idp: { wantRequestMessagesSigned: true, ...idp },
      template: { nameId: { format: 'emailAddress' } },
    });

  let clear, encrypted;
  beforeAll(async () => {
    clear = await start();
    encrypted = await start({ encryptAssertions: true, encryptNameIds: true }, { EncryptionMode: 'nameid' });
  });

  async function logIn({ site, peer }, url = peer.loginUrl) {
    const agent = browserFor(site, peer);
    await agent.logIn(url);
    const copy = keepCookies(site, agent);
    expect(await peer.session(copy)).toEqual(ALICE);
    peer.soapCalls.length = site.soapCalls.length = 0;
    return [agent, copy];
  }

  async function expectBothSessionsEnded({ peer }, agent: Agent) {
    expect(await peer.session(agent)).toBeUndefined();
    expect((await agent.open(peer.loginUrl)).asksForPassword).toBe(true);
    expectNoErrors(peer);
  }

  test('logs in with a signed request and a clear assertion', async () => {
    const [agent] = await logIn(clear);
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted: false });
  });

  test('logs in with an encrypted assertion', async () => {
    const [agent] = await logIn(encrypted);
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted: true });
  });

  test('accepts a login begun at Signet', async () => {
    const [agent] = await logIn(clear, `${clear.site.idp}/login?sp=${clear.peer.url}/saml/metadata`);
    expect(messagesOf('AuthnRequest', agent)).toEqual([]);
  });

  test('a logout begun at the SP, with an encrypted NameID, ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn(encrypted);
    await agent.open(encrypted.peer.logoutUrl);
    expectLogout(['Redirect'], agent, encrypted.site.soapCalls);
    await expectBothSessionsEnded(encrypted, withOldCookies);
  });

  test('a logout begun at Signet, with an encrypted NameID by SOAP, ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn(encrypted);
    expect((await agent.logOut(`${encrypted.site.idp}/logout`)).heading).toBe('Logged out');
    expectLogout(['SOAP'], agent, encrypted.peer.soapCalls);
    await expectBothSessionsEnded(encrypted, withOldCookies);
  });

  test('refuses a Response with an altered attribute', async () => {
    const { site, peer } = clear;
    const agent = browserFor(site, peer);
    const response = await agent.logIn(peer.loginUrl, { stopAt: `${peer.url}/saml/` });
    await deliverAltered(agent, response, '>staff<', '>board<');
    expect(await peer.session(agent)).toBeUndefined();
    expect(peer.log()).toContain('Failed to verify signature');
  });

  test('Signet refuses an altered AuthnRequest', async () => {
    const agent = browserFor(clear.site, clear.peer);
    const page = await deliverWithAddedSpace(agent, await agent.get(clear.peer.loginUrl));
    expect(await refusalCode(clear.site, page)).toBe('SIGNATURE_INVALID');
  });
});

describe('LemonLDAP::NG as IdP', () => {
  const { credentials, mail, groups } = DEMO_USER;
  const start = (sp = {}, options = {}) => signetAsSp((metadata) => startLemonLdapIdp(metadata, options), { sp });

  let clear, encrypted;
  beforeAll(async () => {
    clear = await start({ allowUnsolicitedResponses: true });
    encrypted = await start(
      { enforceAssertionEncryption: true, encryptNameIds: true },
      { EncryptionMode: 'assertion' },
    );
  });

  const enterPassword = async (agent: Agent, url: string, stopAt?: string) =>
    agent.follow(agent.submit(await agent.open(url), credentials), stopAt);

  async function logIn({ site, peer }, url = `${site.sp}/login`) {
    const agent = browserFor(site, peer);
    await enterPassword(agent, url);
    const copy = keepCookies(site, agent);
    const session = await sessionOf(copy, site.sp);
    expect(session).toMatchObject({ issuer: `${peer.url}/saml/metadata`, nameId: mail });
    // The portal lists groups in no fixed order.
    expect({ ...session.attributes, groups: session.attributes.groups.toSorted() }).toEqual({ mail: [mail], groups });
    expect(await peer.session(copy)).toBeDefined();
    return [agent, copy];
  }

  /** The portal sends each LogoutRequest from a frame. A frame from another site carries no SameSite=Lax cookie. */
  async function loadFrames(agent: Agent, page: Page) {
    for (const [, source] of page.body.matchAll(/<iframe src="([^"]*)"/g)) {
      // A redirect stands for the frame, so that the browser records the message.
      const frame = new Page(page.url, 302, { location: source.replaceAll('&amp;', '&') }, '');
      agent.history.push(frame);
      await agent.follow(agent.request(frame.location, { crossSite: true }));
    }
  }

  async function expectBothSessionsEnded({ site, peer }, agent: Agent) {
    expect([await sessionOf(agent, site.sp), await peer.session(agent)]).toEqual([undefined, undefined]);
    expectNoErrors(peer);
  }

  test('logs in with a signed request and a clear assertion', async () => {
    const [agent] = await logIn(clear);
    expect(has(messagesOf('Response', agent)[0].xml, 'Assertion')).toBe(true);
  });

  test('logs in with an encrypted assertion', async () => {
    const [agent] = await logIn(encrypted);
    const [{ xml }] = messagesOf('Response', agent);
    expect([has(xml, 'EncryptedAssertion'), xml.includes(mail)]).toEqual([true, false]);
  });

  test('Signet accepts a login begun at the IdP', async () => {
    const [agent] = await logIn(clear, `${clear.peer.url}/saml/singleSignOn?IDPInitiated=1&spConfKey=signet`);
    expect(messagesOf('Response', agent)[0].xml).not.toContain('InResponseTo');
  });

  test('a logout begun at Signet, with an encrypted NameID, ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn(encrypted);
    expect((await agent.logOut(`${encrypted.site.sp}/logout`)).heading).toBe('Logged out');
    expectLogout(['Redirect'], agent);
    await expectBothSessionsEnded(encrypted, withOldCookies);
  });

  test('a logout begun at the IdP ends both sessions', async () => {
    const [agent, withOldCookies] = await logIn(encrypted);
    await loadFrames(agent, await agent.open(encrypted.peer.logoutUrl));
    expectLogout(['Redirect'], agent, [], { encrypted: false });
    await expectBothSessionsEnded(encrypted, withOldCookies);
  });

  test('Signet refuses a Response with an altered attribute', async () => {
    const { site, peer } = clear;
    const agent = browserFor(site, peer);
    const response = await enterPassword(agent, `${site.sp}/login`, site.sp);
    expect(await refusalCode(site, await deliverAltered(agent, response, '>users<', '>board<'))).toBe(
      'DIGEST_MISMATCH',
    );
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });

  test('refuses an altered AuthnRequest', async () => {
    const { site, peer } = clear;
    const agent = browserFor(site, peer);
    // The portal checks a request only once the user has logged in.
    await enterPassword(agent, peer.url);
    await deliverWithAddedSpace(agent, await agent.get(`${site.sp}/login`));
    expect(messagesOf('Response', agent)).toEqual([]);
    expect(peer.log()).toContain('Could not verify signature of incoming SSO request');
  });
});
