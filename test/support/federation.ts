import { text } from 'node:stream/consumers';
import { DOMParser } from '@xmldom/xmldom';
import { samlAttribute } from './mock-peers.js';
import { serveHttp } from './net.js';
import { FEDERATION } from './sources.js';
import { attributes, escape, instant, NS, signXml } from './xml.js';

export const CATEGORY = 'http://macedir.org/entity-category';
export const RESEARCH = 'http://refeds.org/category/research-and-scholarship';
export const DISCOVERY = 'urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol';
export const ECP = 'urn:oasis:names:tc:SAML:2.0:profiles:SSO:ecp';
export const PAOS = 'application/vnd.paos+xml';
export const ECP_CLIENT = { accept: `text/html; ${PAOS}`, paos: `ver="urn:liberty:paos:2003-08";"${ECP}"` };

export const entityAttribute = (name: string, ...values: string[]) =>
  `<a:EntityAttributes xmlns:a="urn:oasis:names:tc:SAML:metadata:attribute" xmlns:saml="${NS.saml}">${samlAttribute(name, ...values)}</a:EntityAttributes>`;

/** Builds an mdui:UIInfo element. `names` maps each language to its DisplayName. */
export function displayNames(names: Record<string, string>, more = '') {
  const all = Object.entries(names).map(
    ([language, name]) => `<DisplayName xml:lang="${language}">${escape(name)}</DisplayName>`,
  );
  return `<UIInfo xmlns="urn:oasis:names:tc:SAML:metadata:ui">${all.join('')}${more}</UIInfo>`;
}

export const discoveryResponse = (location: string, more = {}) =>
  `<DiscoveryResponse xmlns="${DISCOVERY}"${attributes({ Binding: DISCOVERY, Location: location, index: 1, ...more })}/>`;

/** Signs one EntityDescriptor, as an MDQ service would return it. */
export function signedEntity(metadata: string, { validUntil = instant(86_400), signer = FEDERATION, ...more } = {}) {
  const xml = metadata.replace(/^<\?xml.*?\?>\s*/, '').replace(/<ds:Signature[ >][^]*?<\/ds:Signature>/, '');
  const bare = xml.replace(
    /<(\w+:)?EntityDescriptor[^>]*/,
    (tag) => tag.replace(/ (ID|cacheDuration)="[^"]*"/g, '') + attributes({ ID: '_entity', validUntil, ...more }),
  );
  return signXml(bare, 'EntityDescriptor', signer, { location: 'prepend' });
}

/** Starts a mock MDQ service. A test can set `handle` to write the response itself, and return true when it has. */
export async function queryService(entities: Record<string, string> = {}) {
  const state = { entities, asked: [] as string[], headers: {}, handle: undefined };
  const { url, stop } = await serveHttp((request, response) => {
    const entityId = decodeURIComponent(/^\/mdq\/entities\/([^/]+)$/.exec(request.url!)?.[1] ?? `!${request.url}`);
    state.asked.push(entityId);
    state.headers = request.headers;
    if (state.handle?.(entityId, response)) return;
    const body = state.entities[entityId];
    response.writeHead(body ? 200 : 404, { 'content-type': 'application/samlmetadata+xml' }).end(body);
  });
  return Object.assign(state, { url: `${url}/mdq`, stop });
}

/** Starts a mock SOAP service. A test sets `answer` to supply the response. */
export async function soapService() {
  const state = { calls: [] as string[], answer: (request: string): string | Promise<string> => request };
  const { url } = await serveHttp(async (request, response) => {
    const body = await text(request);
    state.calls.push(body);
    response.writeHead(200, { 'content-type': 'text/xml' }).end(await state.answer(body));
  });
  return Object.assign(state, { url });
}

/** Returns an assertion’s attributes, as a map from Name to values. */
export function attributesIn(xml: string): Record<string, string[]> {
  const all = new DOMParser().parseFromString(xml, 'text/xml').getElementsByTagNameNS(NS.saml, 'Attribute');
  return Object.fromEntries(
    [...all].map((node) => [
      node.getAttribute('Name'),
      [...node.getElementsByTagNameNS(NS.saml, 'AttributeValue')].map(({ textContent }) => textContent),
    ]),
  );
}

/** Builds an HTTP Basic Authorization header. */
export const basic = (name: string, password: string) => ({
  authorization: `Basic ${Buffer.from(`${name}:${password}`).toString('base64')}`,
});
