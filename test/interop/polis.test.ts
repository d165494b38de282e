import { beforeAll, describe, expect, test } from 'vitest';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { browserFor, keepCookies, signetAsIdp } from './peers/federation.js';
import { ASSERTIONS } from './peers/library-tests.js';
import { startPolis } from './peers/polis.js';
import { deliverAltered, deliverWithAddedSpace, refusalCode } from './peers/tamper.js';
import { expectAssertion, expectLogout, messagesOf } from './peers/wire.js';

const MAIL = 'alice@example.org';

/** Polis asks for the mail address as the NameID. */
const start = (startPeer: typeof startPolis, idp = {}) =>
  signetAsIdp(startPeer, {
    idp: { wantRequestMessagesSigned: true, ...idp },
    template: { nameId: { format: 'emailAddress' } },
  });

describe('Ory Polis as SP', () => {
  let site, peer;
  beforeAll(async () => {
    ({ site, peer } = await start(startPolis));
  });

  async function logIn(at = { site, peer }, url = at.peer.loginUrl) {
    const agent = browserFor(at.site, at.peer);
    const profile = (await agent.logIn(url)).json();
    expect(profile).toMatchObject({ id: MAIL, email: MAIL, raw: { mail: MAIL, groups: ALICE_ATTRIBUTES.groups } });
    expect(profile.raw).not.toHaveProperty('salary');
    return agent;
  }

  /** Logs in and out, checks that Signet's session has ended, and returns the browser with its last page. */
  async function logInAndOut(at = { site, peer }) {
    const agent = await logIn(at);
    const copy = keepCookies(at.site, agent);
    expect((await copy.open(at.peer.loginUrl)).json().id).toBe(MAIL);
    const page = await agent.open(at.peer.logoutUrl(MAIL));
    expect((await copy.open(at.peer.loginUrl)).asksForPassword).toBe(true);
    return { agent, page };
  }

  // Polis signs the XML of a request, even on the HTTP-Redirect binding.
  test.each(ASSERTIONS)('logs in with a signed request and %s assertion', async (_, encrypted) => {
    const startEncrypted = () => start((metadata) => startPolis(metadata, { encrypted }), { encryptAssertions: true });
    const agent = await logIn(encrypted ? await startEncrypted() : undefined);
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted });
  });

  test('accepts a login begun at Signet', async () => {
    const agent = await logIn(undefined, `${site.idp}/login?sp=urn:test:polis:sp`);
    expect(messagesOf('AuthnRequest', agent)).toEqual([]);
  });

  // Polis keeps no session, and takes no LogoutRequest. Its metadata has no SingleLogoutService for the answer.
  test('a logout begun at Polis ends Signet’s session, and stays on Signet’s page', async () => {
    const { agent, page } = await logInAndOut();
    expect(page.heading).toBe('Logged out');
    expect(messagesOf('LogoutResponse', agent)).toEqual([]);
  });

  test('a logout returns to Polis once a SingleLogoutService is added to its metadata', async () => {
    const at = await start(async (idpMetadata) => {
      const polis = await startPolis(idpMetadata);
      const service = `<md:SingleLogoutService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" Location="${polis.logoutCallbackUrl}"/>`;
      return { ...polis, metadata: polis.metadata.replace('<md:NameIDFormat>', `${service}$&`) };
    });
    const { agent, page } = await logInAndOut(at);
    expect(page.body).toBe('Goodbye');
    expectLogout(['Redirect'], agent, [], { encrypted: false });
  });

  test('a logout begun at Signet says that Polis could not be logged out', async () => {
    const agent = await logIn();
    const page = await agent.logOut(`${site.idp}/logout`);
    expect(page.heading).toBe('Partly logged out');
    expect(page.body).toContain('<ul id="still-logged-in"><li>urn:test:polis:sp</li></ul>');
    expect(messagesOf('LogoutRequest', agent)).toEqual([]);
  });

  test('refuses a Response with an altered attribute', async () => {
    const agent = browserFor(site, peer);
    const response = await agent.logIn(peer.loginUrl, { stopAt: peer.acsUrl });
    const { status, body } = await deliverAltered(agent, response, '>staff<', '>board<');
    expect({ status, body }).toEqual({ status: 403, body: expect.stringMatching(/signature/i) });
  });

  test('Signet refuses an altered AuthnRequest', async () => {
    const agent = browserFor(site, peer);
    const page = await deliverWithAddedSpace(agent, await agent.get(peer.loginUrl));
    expect(await refusalCode(site, page)).toBe('DIGEST_MISMATCH');
  });
});
