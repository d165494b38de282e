import { beforeAll, expect, test } from 'vitest';
import { ALICE_ATTRIBUTES } from '../../support/site.js';
import { browserFor, keepCookies, type ServerSp, signetAsIdp, type StartPeer } from './federation.js';
import { expectAssertion, expectLogout, messagesOf } from './wire.js';

interface Options {
  /** Settings that Signet’s IdP needs for this SP. */
  idp?: object;
  /** The expected NameID, or a matcher for it. An SP that requests a transient NameID gets an opaque value. */
  nameId: unknown;
  /** The binding by which Signet sends its LogoutRequest to the SP. */
  toldBy?: string;
  /** Whether the SP can encrypt the NameID of its own LogoutRequest. */
  encryptsNameId?: boolean;
}

export const TRANSIENT = expect.stringMatching(/^[\w-]{20,}$/);

export function testClearLogin(start: StartPeer<ServerSp>, { nameId, idp = {} }: Options) {
  test('logs in with a clear assertion', async () => {
    const { site, peer } = await signetAsIdp(start, { idp });
    const agent = browserFor(site, peer);
    await agent.logIn(peer.loginUrl);
    expect(await peer.session(agent)).toEqual({ nameId, attributes: ALICE_ATTRIBUTES });
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted: false });
  });
}

export function testEncryptedLoginAndLogout(start: StartPeer<ServerSp>, options: Options) {
  const { nameId, toldBy = 'Redirect', encryptsNameId = true } = options;
  let site, peer: ServerSp;
  beforeAll(async () => {
    const idp = { encryptAssertions: true, encryptNameIds: true, wantRequestMessagesSigned: true, ...options.idp };
    ({ site, peer } = await signetAsIdp(start, { idp }));
  });

  async function logIn() {
    const agent = browserFor(site, peer);
    await agent.logIn(peer.loginUrl);
    const copy = keepCookies(site, agent);
    expect(await peer.session(copy)).toEqual({ nameId, attributes: ALICE_ATTRIBUTES });
    expect((await copy.get(`${site.idp}/`)).body).toContain('alice');
    peer.soapCalls.length = 0;
    return [agent, copy];
  }

  async function expectBothSessionsEnded(agent) {
    expect(await peer.session(agent)).toBeUndefined();
    expect((await agent.open(peer.loginUrl)).asksForPassword).toBe(true);
  }

  test('logs in with an encrypted assertion', async () => {
    const [agent] = await logIn();
    expectAssertion(messagesOf('Response', agent)[0].xml, { encrypted: true });
  });

  test(`a logout begun at the SP, with ${encryptsNameId ? 'an encrypted' : 'a clear'} NameID, ends both sessions`, async () => {
    const [agent, withOldCookies] = await logIn();
    expect((await agent.open(peer.logoutUrl)).body).toBe('Goodbye');
    expectLogout(['Redirect'], agent, peer.soapCalls, { encrypted: encryptsNameId });
    await expectBothSessionsEnded(withOldCookies);
  });

  test(`a logout begun at Signet, with an encrypted NameID by ${toldBy}, ends both sessions`, async () => {
    const [agent, withOldCookies] = await logIn();
    expect((await agent.logOut(`${site.idp}/logout`)).body).toContain('<h1>Logged out</h1>');
    expectLogout([toldBy], agent, peer.soapCalls);
    await expectBothSessionsEnded(withOldCookies);
  });
}
