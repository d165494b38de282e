import { once } from 'node:events';
import express from 'express';
import { type ConfigObject, createSignet } from '../src/index.js';
import { BINDINGS } from '../src/federation/metadata/model.js';
import { NAMESPACES } from '../src/xml/namespaces.js';
import { pemOf, SP_KEY } from './fixture.js';
import { median, show, target, upTo } from './measure.js';
import { freePort } from './processes.js';

const TENANTS = 2000;
const ROUNDS = 21;

const metadataOf = (key: string): string =>
  `<EntityDescriptor xmlns="${NAMESPACES.md}" entityID="https://${key}.example.org"><IDPSSODescriptor protocolSupportEnumeration="${NAMESPACES.samlp}">` +
  `<KeyDescriptor use="signing"><KeyInfo xmlns="${NAMESPACES.ds}"><X509Data><X509Certificate>${SP_KEY.certificate.summary.base64}</X509Certificate></X509Data></KeyInfo></KeyDescriptor>` +
  `<SingleSignOnService Binding="${BINDINGS.Redirect}" Location="https://${key}.example.org/sso"/></IDPSSODescriptor></EntityDescriptor>`;

/**
 * Builds a configuration for `count` tenants. It passes through JSON, so that it shares no object or string with the
 * previous one, as if it had been read from a database.
 */
function configWith(count: number): ConfigObject[] {
  const tenants = upTo(count).flatMap((at) => {
    const key = `tenant${at}`;
    return [
      { type: 'SamlMetadata', key, xml: metadataOf(key) },
      {
        type: 'SamlSPEndpoint',
        key,
        contextPath: `/sso/${key}`,
        keystore: { keystoreId: 'keys' },
        peerSamlMetadataIds: [key],
      },
    ];
  });
  const keys = {
    type: 'Keystore',
    key: 'keys',
    privateKey: pemOf(SP_KEY),
    certificateFile: { text: SP_KEY.certificate.pem },
  };
  return JSON.parse(
    JSON.stringify([{ type: 'Server', publicUrl: 'https://app.example.org' }, keys, ...tenants]),
  ) as ConfigObject[];
}

/** Times adding a tenant with its own SP, from the call to `update` until the new SP answers a login request. */
export async function updates(): Promise<void> {
  const first = configWith(TENANTS);
  const began = performance.now();
  const signet = await createSignet({ config: first });
  show(`${TENANTS} tenants: createSignet`, (performance.now() - began) / 1000, 's');
  const port = await freePort();
  const server = express().use(signet.router).listen(port, '127.0.0.1');
  await once(server, 'listening');
  const times: number[] = [];
  for (const round of upTo(ROUNDS)) {
    const config = configWith(TENANTS + round + 1);
    const from = performance.now();
    await signet.update(config);
    const { status } = await fetch(`http://127.0.0.1:${port}/sso/tenant${TENANTS + round}/login`, {
      redirect: 'manual',
    });
    if (status !== 303) throw new Error(`The new tenant gave ${status}.`);
    times.push(performance.now() - from);
  }
  target('Adding one, until it serves', median(times), 'ms', { atMost: 100 });
  show(`  The slowest of ${ROUNDS}`, Math.max(...times), 'ms');
  server.close().closeAllConnections();
  await signet.close();
}
