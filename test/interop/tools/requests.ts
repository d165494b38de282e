import type { Page } from '../../support/agent.js';
import { beginAtSp, postResponse, postSoap, sessionOf } from '../../support/flows.js';
import { type MockSp, nameId } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import type { Site } from '../../support/site.js';

/** Waits for the log line of an error page, because a server process's log can arrive after its HTTP response. */
export const loggedCause = (site: Site, page: Page) => eventually(() => site.causeOf(page));

/** Runs a whole SP-initiated login. `make` builds the Response, and may be asynchronous to call an external tool. */
export async function logInWith(site: Site, make: (target) => string | Promise<string>) {
  const agent = site.agent();
  const page = await postResponse(site, agent, await make(await beginAtSp(site, agent)));
  const code = page.status >= 400 ? (await loggedCause(site, page)).code : undefined;
  return { agent, page, code, session: await sessionOf(agent, site.sp) };
}

const QUERIES = {
  AttributeQuery: { path: 'AttributeService' },
  AuthnQuery: { path: 'AuthnQueryService' },
  AuthzDecisionQuery: {
    path: 'AuthzService',
    header: { Resource: 'https://app.invalid/reports' },
    body: '<saml:Action Namespace="urn:oasis:names:tc:SAML:1.0:action:ghpp">GET</saml:Action>',
  },
};

/** Signs a query and returns a function that sends it, so that a test can send the same query twice. */
export function query(site: Site, peer: MockSp, kind: keyof typeof QUERIES, subject = 'alice') {
  const { path, header = {}, body = '' } = QUERIES[kind];
  const url = `${site.idp}/${path}`;
  const content = `<saml:Subject>${nameId(subject)}</saml:Subject>${body}`;
  const xml = peer.sign(peer.message(kind, { Destination: url, ...header }, content));
  return (node = site) => postSoap(node, url, xml);
}

export const valuesIn = (xml: string) => [...xml.matchAll(/<saml:AttributeValue>([^<]*)/g)].map((match) => match[1]);
