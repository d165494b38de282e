import { expect } from 'vitest';
import type { Agent } from './agent.js';
import { MockIdp, MockSp } from './mock-peers.js';
import { filePeer, idp, Site, sp, template } from './site.js';
import { base64, redirectQuery, soap } from './xml.js';

/** Starts a Signet SP that trusts one mock IdP. */
export function spSite(peer: MockIdp, options: Record<string, object> = {}) {
  const objects = [sp({ peerSamlMetadataIds: [peer.name], ...options.sp }), filePeer(peer.name, options.peer)];
  return Site.start(objects, { files: { ...peer.files(options.metadata), ...options.files }, server: options.server });
}

/** Starts a Signet IdP that trusts one mock SP. */
export function idpSite(peer: MockSp, options: Record<string, object> = {}) {
  const objects = [
    idp({ peerSamlMetadataIds: [peer.name], ...options.idp }),
    template(options.template),
    filePeer(peer.name, options.peer),
  ];
  return Site.start(objects, { files: { ...peer.files(options.metadata), ...options.files }, server: options.server });
}

/** Begins a login at the SP. Returns the SP's entity ID and the request ID, which the Response must refer to. */
export async function beginAtSp(site: Site, agent: Agent, query = '') {
  const { message } = await agent.get(`${site.sp}/login${query}`);
  return { sp: site.sp, requestId: message!.id };
}

export const postResponse = (site: Site, agent: Agent, xml: string | Buffer, { fields = {}, crossSite = false } = {}) =>
  agent.follow(
    agent.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse: base64(xml), ...fields }, { crossSite }),
  );

export async function sessionOf(agent: Agent, spUrl: string) {
  const page = await agent.get(`${spUrl}/session`);
  return page.status === 200 ? page.json() : undefined;
}

/** Attempts a login with the Response that `make` builds. If it is rejected, `code` is the logged error code. */
export async function tryLogin(site: Site, make: (target) => string | Buffer, query = '') {
  const agent = site.agent();
  const page = await postResponse(site, agent, make(await beginAtSp(site, agent, query)));
  return { agent, page, code: site.causeOf(page)?.code, session: await sessionOf(agent, site.sp) };
}

export function expectRefusal({ page, code, session }, expected: string) {
  expect({ code, session }).toEqual({ code: expected, session: undefined });
  expect(Math.floor(page.status / 100)).toBe(4);
}

/** Returns the URL that sends a mock SP's AuthnRequest by the HTTP-Redirect binding. */
export function requestUrl(site: Site, peer: MockSp, { header = {}, body = '', ...options } = {}) {
  const destination = `${site.idp}/SingleSignOnService`;
  return `${destination}?${redirectQuery('SAMLRequest', peer.message('AuthnRequest', { Destination: destination, ...header }, body), options)}`;
}

/** Logs in for a mock SP, and returns the Response's XML. */
export async function responseFor(
  site: Site,
  peer: MockSp,
  agent = site.agent(),
  { credentials = {}, ...options } = {},
) {
  return (await agent.logIn(requestUrl(site, peer, options), { stopAt: peer.url, ...credentials })).message?.xml;
}

export const postSoap = (site: Site, url: string, xml: string, type = 'text/xml') =>
  site.agent().request(url, {
    method: 'POST',
    body: /^\s*<(\w+:)?Envelope/.test(xml) ? xml : soap(xml),
    headers: { 'content-type': type },
  });
