import { randomUUID } from 'node:crypto';
import type { Agent } from '../../support/agent.js';
import { Folder } from '../../support/files.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { freePort } from '../../support/net.js';
import { answers, fetchMetadata, requirePackages, startDaemon } from './daemon.js';
import type { Login } from './federation.js';
import { startTap } from './tap.js';

const PORTAL = '/usr/share/lemonldap-ng/portal';
// The portal's package does not depend on the others, but the portal loads them.
const PACKAGES = [
  'liblemonldap-ng-portal-perl',
  'liblasso-perl',
  'libglib-perl',
  'libxml-simple-perl',
  'libio-string-perl',
  'libgd-securityimage-perl',
  'libimage-magick-perl',
];

/** Turns `{ A: 1 }` into `{ prefixA: 1 }`, because every option of a SAML peer has the same long prefix. */
const prefixed = (prefix: string, options: object) =>
  Object.fromEntries(Object.entries(options).map(([name, value]) => [prefix + name, value]));

/** The portal of LemonLDAP::NG under Plack's own web server, behind a proxy that records SOAP calls. */
async function start(settings: object) {
  await requirePackages('LemonLDAP::NG', PACKAGES);
  const port = await freePort();
  const { url, soapCalls } = await startTap(port);
  const folder = new Folder();
  const storage = { Directory: folder.root, LockDirectory: folder.root };
  folder.write(
    'lemonldap-ng.ini',
    `[all]
logger = Lemonldap::NG::Common::Logger::Std
logLevel = notice
[configuration]
type = File
dirName = ${folder.root}
[portal]
staticPrefix = /static
templateDir = ${PORTAL}/templates
languages = en
`,
  );
  folder.write('lmConf-1.json', {
    cfgNum: 1,
    cfgDate: Math.floor(Date.now() / 1000),
    key: randomUUID(),
    portal: `${url}/`,
    domain: '127.0.0.1',
    // The default places for sessions and their cache are in /var.
    globalStorageOptions: storage,
    persistentStorage: 'Apache::Session::File',
    persistentStorageOptions: storage,
    localSessionStorage: '',
    tokenUseGlobalStorage: 1,
    // The portal cannot start with its own default for locationRules.
    locationRules: {},
    passwordDB: 'Null',
    portalDisplayRegister: 0,
    restSessionServer: 1,
    exportedAttr: '_user mail groups salary',
    samlOrganizationURL: url,
    samlServicePrivateKeySig: keyPem(key('lemonldap')),
    samlServicePublicKeySig: pems(key('lemonldap')),
    samlServicePrivateKeyEnc: keyPem(key('lemonldap decryption')),
    samlServicePublicKeyEnc: pems(key('lemonldap decryption')),
    ...settings,
  });
  const log = () => folder.read('peer.log');
  const command = ['plackup', '--env', 'deployment', '--host', '127.0.0.1', '--port', `${port}`];
  await startDaemon(folder, [...command, `${PORTAL}/htdocs/index.psgi`], answers(`${url}/ping`), {
    LLNG_DEFAULTCONFFILE: folder.path('lemonldap-ng.ini'),
  });

  /** Reads the session from the portal's REST service, which joins an attribute's values with semicolons. */
  async function session(agent: Agent): Promise<Login | undefined> {
    const { _user: nameId, ...values } = (
      await agent.get(`${url}/session/my/global`, { accept: 'application/json' })
    ).json();
    if (!nameId) return undefined;
    const names = ['mail', 'groups', 'salary'].filter((name) => values[name]);
    return { nameId, attributes: Object.fromEntries(names.map((name) => [name, values[name].split('; ')])) };
  }
  return {
    url,
    metadata: await fetchMetadata(`${url}/saml/metadata`, log),
    logoutUrl: `${url}/?logout=1`,
    soapCalls,
    session,
    log,
  };
}

/** An account of the portal's Demo backend, in which the password is the user name. */
export const DEMO_USER = {
  credentials: { user: 'dwho', password: 'dwho' },
  mail: 'dwho@badwolf.org',
  groups: ['timelords', 'users'],
};

/** `options` are those of the portal's entry for Signet, without their prefix. */
export function startLemonLdapIdp(spMetadata: string, options = {}) {
  return start({
    authentication: 'Demo',
    issuerDBSAMLActivation: 1,
    samlSPMetaDataXML: { signet: { samlSPMetaDataXML: spMetadata } },
    samlSPMetaDataExportedAttributes: { signet: { mail: '1;mail', groups: '1;groups' } },
    samlSPMetaDataOptions: {
      signet: prefixed('samlSPMetaDataOptions', {
        SignSSOMessage: -1,
        SignSLOMessage: -1,
        CheckSSOMessageSignature: 1,
        CheckSLOMessageSignature: 1,
        EnableIDPInitiatedURL: 1,
        EncryptionMode: 'none',
        NotOnOrAfterTimeout: 72000,
        SessionNotOnOrAfterTimeout: 72000,
        ForceUTF8: 1,
        ...options,
      }),
    },
  });
}

/** `options` are those of the portal's entry for Signet, without their prefix. */
export async function startLemonLdapSp(idpMetadata: string, options = {}) {
  const portal = await start({
    authentication: 'SAML',
    whatToTrace: '_user',
    samlIDPMetaDataXML: { signet: { samlIDPMetaDataXML: idpMetadata } },
    samlIDPMetaDataExportedAttributes: { signet: { mail: '0;mail', groups: '0;groups', salary: '0;salary' } },
    samlIDPMetaDataOptions: {
      signet: prefixed('samlIDPMetaDataOptions', {
        SignSSOMessage: -1,
        SignSLOMessage: -1,
        CheckSSOMessageSignature: 1,
        CheckSLOMessageSignature: 1,
        CheckAudience: 1,
        CheckTime: 1,
        AllowLoginFromIDP: 1,
        EncryptionMode: 'none',
        ...options,
      }),
    },
  });
  return { ...portal, loginUrl: `${portal.url}/` };
}
