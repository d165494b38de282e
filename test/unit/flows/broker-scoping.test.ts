import { beforeAll, describe, expect, test } from 'vitest';
import { app, broker, logInThroughBroker } from '../../support/broker.js';
import { requestUrl } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { MockIdp } from '../../support/mock-peers.js';
import { attributes, statusOf, textIn } from '../../support/xml.js';

const [one, two, three] = ['one', 'two', 'three'].map((name) => new MockIdp(name, { signing: key('upstream') }));
const scoping = (idps: string[], more = '', count?: number) => ({
  body: `<samlp:Scoping${attributes({ ProxyCount: count })}>${idps.length > 0 ? `<samlp:IDPList>${idps.map((id) => `<samlp:IDPEntry ProviderID="${id}"/>`).join('')}</samlp:IDPList>` : ''}${more}</samlp:Scoping>`,
});
const withContext = (peer, more: string) => (to) =>
  peer.response(to, peer.sign(peer.assertion(to).replace('</saml:AuthnContext>', `${more}$&`)));
const withAuthorities = (peer, ...idps: string[]) =>
  withContext(peer, idps.map((id) => `<saml:AuthenticatingAuthority>${id}</saml:AuthenticatingAuthority>`).join(''));
const allMatches = (xml: string, pattern: RegExp) => [...xml.matchAll(pattern)].map((match) => match[1]);

describe('with three upstream IdPs', () => {
  let site;
  beforeAll(async () => (site = await broker([one, two, three])));
  const ask = (agent, request) => agent.get(requestUrl(site, app, request));

  test('a session is not reused for a request whose ProxyCount is lower than the number of proxies its login used', async () => {
    const { agent } = await logInThroughBroker(site, one, { reply: withAuthorities(one, 'urn:home') });
    expect(statusOf((await ask(agent, scoping([], '', 0))).message.xml)).toEqual(['Responder', 'ProxyCountExceeded']);
    expect((await ask(agent, scoping([], '', 1))).body).toContain('Choose where');
    expect(statusOf((await ask(agent, scoping([], '', 2))).message.xml)).toEqual(['Success']);
  });

  test('an IDPList selects the upstream IdP, and is forwarded in full along with the RequesterIDs', async () => {
    const request = scoping(['urn:elsewhere', two.entityId], '<samlp:RequesterID>urn:first</samlp:RequesterID>');
    const { to, xml } = (await ask(site.agent(), request)).message;
    expect([to, allMatches(xml, /ProviderID="(.*?)"/g), allMatches(xml, /<samlp:RequesterID>(.*?)</g)]).toEqual([
      `${two.url}/sso`,
      ['urn:elsewhere', two.entityId],
      ['urn:first', app.entityId],
    ]);
  });

  test('an IDPList narrows the chooser, and an unlisted IdP cannot be chosen', async () => {
    const agent = site.agent();
    const { body } = await ask(agent, scoping([one.entityId, two.entityId]));
    expect(allMatches(body, /idp=https%3A%2F%2F(\w+)/g)).toEqual(['one', 'two']);
    const link = /href="([^"]*one\.invalid[^"]*)"/.exec(body)[1].replace('&amp;', '&');
    expect(statusOf((await agent.get(link.replace('one.', 'three.'))).message.xml)).toContain('NoSupportedIDP');
  });

  test('an IDPList that names no upstream IdP gets NoSupportedIDP, unless it names the broker', async () => {
    const refused = await ask(site.agent(), scoping(['urn:elsewhere']));
    expect(statusOf(refused.message.xml)).toEqual(['Responder', 'NoSupportedIDP']);
    expect(statusOf((await logInThroughBroker(site, three, { request: scoping([site.idp]) })).answered)).toEqual([
      'Success',
    ]);
  });

  test('a session from an unlisted IdP is not reused, even if its AuthenticatingAuthority is in the IDPList', async () => {
    const { agent } = await logInThroughBroker(site, one, { reply: withAuthorities(one, two.entityId) });
    expect((await ask(agent, scoping([two.entityId]))).message.to).toBe(`${two.url}/sso`);
    expect((await ask(agent, scoping([two.entityId, one.entityId]))).message.to).toBe(app.acs);
  });
});

describe('with one upstream IdP', () => {
  let site;
  beforeAll(async () => (site = await broker([one])));

  test('a hub’s assertion must name an IdP from the IDPList, and earlier AuthenticatingAuthority values come first', async () => {
    const request = scoping(['urn:home']);
    const { answered } = await logInThroughBroker(site, one, {
      request,
      reply: withAuthorities(one, 'urn:home', 'urn:middle'),
    });
    expect(allMatches(answered, /<saml:AuthenticatingAuthority>(.*?)</g)).toEqual([
      'urn:home',
      'urn:middle',
      one.entityId,
    ]);
    expect(statusOf((await logInThroughBroker(site, one, { request })).answered)).toEqual([
      'Responder',
      'NoSupportedIDP',
    ]);
  });

  test('an AuthnContextDeclRef is forwarded unchanged, and the upstream assertion must match it', async () => {
    const declaration = '<saml:AuthnContextDeclRef>urn:declaration</saml:AuthnContextDeclRef>';
    const request = { body: `<samlp:RequestedAuthnContext>${declaration}</samlp:RequestedAuthnContext>` };
    const { asked, answered } = await logInThroughBroker(site, one, { request, reply: withContext(one, declaration) });
    expect([asked, answered].map((xml) => textIn(xml, 'AuthnContextDeclRef'))).toEqual([
      'urn:declaration',
      'urn:declaration',
    ]);
    const other = withContext(one, declaration.replace('urn:', 'urn:other'));
    expect(statusOf((await logInThroughBroker(site, one, { request, reply: other })).answered)).toContain(
      'NoAuthnContext',
    );
  });

  test('an empty RequestedAuthnContext gets NoAuthnContext from the broker, without going upstream', async () => {
    const { message } = await site.agent().get(requestUrl(site, app, { body: '<samlp:RequestedAuthnContext/>' }));
    expect([message.to, statusOf(message.xml)]).toEqual([app.acs, ['Responder', 'NoAuthnContext']]);
  });

  test('an upstream Response that names no user gives the SP AuthnFailed, and an unsigned one sends the SP nothing', async () => {
    expect(statusOf((await logInThroughBroker(site, one, { parts: { subject: '' } })).answered)).toEqual([
      'Responder',
      'AuthnFailed',
    ]);
    const forged = await logInThroughBroker(site, one, { reply: (to) => one.response(to, one.assertion(to)) });
    expect([forged.answered, forged.code]).toEqual([undefined, 'SIGNATURE_MISSING']);
  });
});

test('sendScoping false leaves Scoping out', async () => {
  const site = await broker([one], {}, { sendScoping: false });
  const { asked, answered } = await logInThroughBroker(site, one, { request: scoping([one.entityId], '', 3) });
  expect([asked.includes('Scoping'), statusOf(answered)]).toEqual([false, ['Success']]);
});
