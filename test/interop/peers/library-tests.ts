import { expect, test } from 'vitest';
import { sessionOf } from '../../support/flows.js';
import { ALICE_ATTRIBUTES, type Site } from '../../support/site.js';
import { browserFor, type LibraryIdp, type LibrarySp, signetAsIdp } from './federation.js';
import { expectAssertion } from './wire.js';

export const ASSERTIONS = [
  ['a clear', false],
  ['an encrypted', true],
] as const;

/** The NameID is the mail address, which node-saml and samlify ask for unless told otherwise. */
export function testLoginsToLibrary(start: (metadata: string, options: { encrypted: boolean }) => Promise<LibrarySp>) {
  test.each(ASSERTIONS)('logs in with %s assertion', async (_, encrypted) => {
    const { site, peer } = await signetAsIdp((metadata) => start(metadata, { encrypted }), {
      idp: { encryptAssertions: encrypted, wantRequestMessagesSigned: true },
      template: { nameId: { format: 'emailAddress' } },
    });
    const { message } = await browserFor(site).logIn(peer.loginUrl, { stopAt: peer.acsUrl });
    expect(message?.to).toBe(peer.acsUrl);
    expectAssertion(message!.xml, { encrypted });
    expect(await peer.accept(message!.fields!)).toEqual({ nameId: 'alice@example.org', attributes: ALICE_ATTRIBUTES });
  });
}

/** Passes Signet's AuthnRequest to the library, and posts the library's Response to Signet. */
export async function logInFromLibrary(site: Site, peer: LibraryIdp) {
  const agent = browserFor(site);
  const request = await agent.get(`${site.sp}/login`);
  const { url, response } = await peer.respond(request);
  const { RelayState } = request.message!.fields!;
  await agent.follow(agent.post(url, { SAMLResponse: response, ...(RelayState && { RelayState }) }));
  return { xml: Buffer.from(response, 'base64').toString(), session: await sessionOf(agent, site.sp) };
}
