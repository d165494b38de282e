import { createServer } from 'node:http';
import { once } from 'node:events';
import express from 'express';
import { createSignet } from '../src/index.js';
import { NAMESPACES } from '../src/xml/namespaces.js';
import { SP_KEY } from './fixture.js';
import { median, show, target, upTo } from './measure.js';
import { freePort } from './processes.js';

const IDPS = 10_000;
const KINDS = [
  ['University of', 'Universität'],
  ['École', 'Hochschule'],
  ['Institute of', 'Institut'],
];

function idpEntity(at: number): string {
  const [place, [english, german] = []] = [((at * 7919) % 100_003).toString(36), KINDS[at % KINDS.length]];
  const name = (language: string, kind?: string): string =>
    `<mdui:DisplayName xml:lang="${language}">${kind} Zürich ${place}</mdui:DisplayName>`;
  return `<EntityDescriptor entityID="https://idp${at}.example.org/idp"><IDPSSODescriptor protocolSupportEnumeration="${NAMESPACES.samlp}">
<Extensions><shibmd:Scope>idp${at}.example.org</shibmd:Scope><mdui:UIInfo>${name('en', english)}${name('de', german)}<mdui:Logo height="16" width="16">https://idp${at}.example.org/logo.png</mdui:Logo></mdui:UIInfo></Extensions>
<KeyDescriptor><ds:KeyInfo><ds:X509Data><ds:X509Certificate>${SP_KEY.certificate.summary.base64}</ds:X509Certificate></ds:X509Data></ds:KeyInfo></KeyDescriptor>
<SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://idp${at}.example.org/sso"/></IDPSSODescriptor></EntityDescriptor>`;
}

/** Times the IdP discovery page of an SP in a large federation, from the HTTP request to the last byte. */
export async function discovery(): Promise<void> {
  const port = await freePort();
  const prefixes = (['mdui', 'shibmd', 'ds'] as const).map((prefix) => ` xmlns:${prefix}="${NAMESPACES[prefix]}"`);
  const xml = `<EntitiesDescriptor xmlns="${NAMESPACES.md}"${prefixes.join('')}>${upTo(IDPS).map(idpEntity).join('')}</EntitiesDescriptor>`;
  const unsigned = { signRequestMessages: false, signResponseMessages: false };
  const signet = await createSignet({
    config: [
      { type: 'Server', publicUrl: `http://127.0.0.1:${port}` },
      { type: 'SamlSPEndpoint', key: 'sp', peerSamlMetadataIds: ['all'], qualifyUserIds: true, ...unsigned },
      { type: 'SamlMetadata', key: 'all', xml },
    ],
  });
  const server = createServer(express().use(signet.router));
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const timeOf = async (search: string, expectedText: string): Promise<number> => {
    const began = performance.now();
    const url = `http://127.0.0.1:${port}/saml-sp/discovery?q=${encodeURIComponent(search)}`;
    const reply = await fetch(url, { headers: { 'accept-language': 'de' }, redirect: 'manual' });
    if (!`${await reply.text()}${reply.headers.get('location')}`.includes(expectedText))
      throw new Error(`"${search}" did not find ${expectedText}.`);
    return performance.now() - began;
  };
  await fetch(`http://127.0.0.1:${port}/saml-sp/session`).then((reply) => reply.text());
  show(`${IDPS} IdPs: the first page after a load, which sorts them`, await timeOf('', 'Hochschule'), 'ms');
  const searches = {
    'no search': ['', 'Hochschule'],
    'a third of them': ['ecole zur', 'Hochschule'],
    'one of them': ['idp9999.', 'idp9999'],
    'a mail address': ['a@idp77.example.org', 'idp77.example.org/sso'],
  } as const;
  for (const [label, [search, expectedText]] of Object.entries(searches)) {
    const times: number[] = [];
    for (let count = 0; count < 200; count++) times.push(await timeOf(search, expectedText));
    target(`  Then ${label}`, median(times), 'ms', { atMost: 20 });
  }
  server.close().closeAllConnections();
  await signet.close();
}
