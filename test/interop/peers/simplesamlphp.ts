import { randomUUID } from 'node:crypto';
import { readFileSync, symlinkSync } from 'node:fs';
import type { Agent } from '../../support/agent.js';
import { freePort } from '../../support/net.js';
import { ALICE_ATTRIBUTES } from '../../support/site.js';
import { attributeIn } from '../../support/xml.js';
import { answers, fetchMetadata, peerFolder, startDaemon } from './daemon.js';
import type { ServerSp } from './federation.js';

export const SSP_IDP = 'urn:test:simplesamlphp:idp';

const SIGNING = {
  privatekey: 'key.pem',
  certificate: 'certificate.pem',
  'redirect.sign': true,
  'redirect.validate': true,
};

const php = (variable: string, value: object) =>
  `<?php $${variable} = json_decode(<<<'JSON'\n${JSON.stringify(value, null, 2)}\nJSON, true);`;

/** SimpleSAMLphp under PHP's own web server, with one authentication source, called `main`. */
async function start(
  signetMetadata: string | undefined,
  source: object,
  hostedIdp?: object,
  remoteSps = {},
  more = {},
) {
  const host = `127.0.0.1:${await freePort()}`;
  const url = `http://${host}/simplesaml`;
  const folder = peerFolder('simplesamlphp', {
    'signet.xml': signetMetadata ?? '',
    'saml20-sp-remote.php': php('metadata', remoteSps),
    'authsources.php': php('config', { main: source }),
    'saml20-idp-hosted.php': php('metadata', hostedIdp ? { [SSP_IDP]: hostedIdp } : {}),
    'www/app.php': readFileSync(new URL('simplesamlphp-app.php', import.meta.url)),
    'www/goodbye.txt': 'Goodbye',
  });
  symlinkSync('/usr/share/simplesamlphp/www', folder.path('www/simplesaml'));
  const places = ['certdir', 'metadatadir', 'tempdir', 'loggingdir', 'session.phpsession.savepath'];
  const config = {
    ...Object.fromEntries(places.map((name) => [name, folder.root])),
    baseurlpath: `${url}/`,
    secretsalt: randomUUID(),
    timezone: 'UTC',
    'admin.checkforupdates': false,
    'logging.handler': 'file',
    'logging.logfile': 'peer.log',
    'enable.saml20-idp': Boolean(hostedIdp),
    'module.enable': { exampleauth: true, authcrypt: true },
    'session.cookie.secure': false,
    'trusted.url.domains': [],
    'metadata.sources': [
      { type: 'flatfile' },
      ...(signetMetadata ? [{ type: 'xml', file: folder.path('signet.xml') }] : []),
    ],
    // SimpleSAMLphp needs an SQL store to keep artifacts until they are resolved.
    ...(hostedIdp?.['saml20.sendartifact'] && {
      'store.type': 'sql',
      'store.sql.dsn': `sqlite:${folder.path('store.db')}`,
    }),
    ...more,
  };
  folder.write('config.php', php('config', config));
  const goodbye = `http://${host}/goodbye.txt`;
  const { stop } = await startDaemon(folder, ['php', '-q', '-S', host, '-t', folder.path('www')], answers(goodbye), {
    SIMPLESAMLPHP_CONFIG_DIR: folder.root,
  });

  async function session(agent: Agent) {
    const page = await agent.get(`http://${host}/app.php?source=main`);
    return page.status === 401 ? undefined : page.json();
  }
  return { url, folder, stop, goodbye, session, log: () => folder.read('peer.log') };
}

export async function startSimpleSamlSp(
  idpMetadata: string,
  { encrypted = false, source = {}, config = {} } = {},
): Promise<ServerSp> {
  const { url, goodbye, session, log } = await start(
    idpMetadata,
    {
      0: 'saml:SP',
      ...SIGNING,
      entityID: 'urn:test:simplesamlphp:sp',
      idp: attributeIn(idpMetadata, 'entityID'),
      WantAssertionsSigned: true,
      'assertion.encryption': encrypted,
      'nameid.encryption': encrypted,
      ...source,
    },
    undefined,
    {},
    config,
  );
  return {
    discoveryUrl: `${url}/module.php/saml/disco.php`,
    metadata: await fetchMetadata(`${url}/module.php/saml/sp/metadata.php/main`, log),
    loginUrl: `${url}/module.php/core/as_login.php?AuthId=main&ReturnTo=${goodbye}`,
    logoutUrl: `${url}/module.php/core/as_logout.php?AuthId=main&ReturnTo=${goodbye}`,
    soapCalls: [],
    session,
    log,
  };
}

/** `knowing` lists SPs that are configured without metadata. With it, SimpleSAMLphp keeps its default settings. */
export async function startSimpleSamlIdp(
  spMetadata?: string,
  {
    encrypted = false,
    knowing = undefined,
    hosted = {},
    source = { 0: 'exampleauth:UserPass', 'alice:wonderland': ALICE_ATTRIBUTES } as object,
    config = {},
  } = {},
) {
  const { url, folder, stop, goodbye, session, log } = await start(
    spMetadata,
    source,
    {
      ...(knowing ? { privatekey: SIGNING.privatekey, certificate: SIGNING.certificate } : SIGNING),
      host: '__DEFAULT__',
      auth: 'main',
      'assertion.encryption': encrypted,
      'nameid.encryption': encrypted,
      ...hosted,
    },
    knowing,
    config,
  );
  return {
    folder,
    stop,
    metadata: await fetchMetadata(`${url}/saml2/idp/metadata.php`, log),
    logoutUrl: `${url}/saml2/idp/SingleLogoutService.php?ReturnTo=${goodbye}`,
    session,
    log,
  };
}
