import { existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { mustRun, signet } from '../support/command.js';
import { Folder } from '../support/files.js';
import { postResponse, responseFor, sessionOf } from '../support/flows.js';
import { key, pems } from '../support/keys.js';
import { MockSp } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { filePeer, idp, METADATA_PATH, idpAndSp, Site, template } from '../support/site.js';
import { verifiesWithXmlCrypto } from '../support/xml.js';
import { santuario } from './tools/java.js';
import { faultyLibrary, LIBRARY, PIN, softHsm } from './tools/softhsm.js';

let hsm;
const keys = {};
beforeAll(async () => {
  hsm = await softHsm();
  for (const [label, type] of Object.entries({
    rsa: 'rsa:2048',
    next: 'rsa:2048',
    p256: 'EC:prime256v1',
    p384: 'EC:secp384r1',
    p521: 'EC:secp521r1',
  }))
    keys[label] = await hsm.generate(label, type);
  keys.bare = await hsm.generate('bare', 'rsa:2048', { isStored: false });
});

const token = (more = {}) => ({
  type: 'Keystore',
  key: 'hsm',
  pkcs11: { library: LIBRARY, tokenLabel: 'signet' },
  ...more,
});
const inHsm = (more = {}) => ({ keystoreId: 'hsm', keystorePassword: PIN, signingKeyAlias: 'rsa', ...more });
const serve = async (objects, options = {}, env = {}) =>
  (await Site.create(objects, options)).spawn({ env: { ...hsm.env, ...env } });
const command = (site, args, env = {}) =>
  signet([...args, '--config', site.folder.root], { env: { ...hsm.env, ...env } });
const logIn = async (site) => {
  const agent = site.agent();
  const page = await agent.logIn(`${site.sp}/login`);
  return (await sessionOf(agent, site.sp))?.userId ?? `${page.status} ${page.code}`;
};
/** Returns the process IDs of the server’s children, which are its HSM helper processes. */
const helpersOf = ({ process: { child } }) =>
  readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);

test.each([
  ['rsa', 'RSA_SHA256'],
  ['rsa', 'RSA_SHA512'],
  ['rsa', 'RSA_PSS_SHA256'],
  ['p256', 'ECDSA_SHA256'],
  ['p384', 'ECDSA_SHA384'],
  ['p521', 'ECDSA_SHA512'],
])('the key %s signs with %s, and Santuario verifies it', async (signingKeyAlias, signatureAlgorithm) => {
  const peer = new MockSp('peer');
  const objects = [
    idp({ peerSamlMetadataIds: ['peer'], keystore: inHsm({ signingKeyAlias }), signatureAlgorithm }),
    template(),
    filePeer('peer'),
    token(),
  ];
  const site = await serve(objects, { files: peer.files() });
  expect(await santuario.verify(await responseFor(site, peer), keys[signingKeyAlias])).toEqual([true, true]);
  await site.stop();
});

test.each([
  ['rsa', 'RSA_OAEP'],
  ['rsa', 'RSA_OAEP_11'],
  ['rsa', 'RSA1_5'],
  ['p256', 'ECDH_ES'],
  ['p521', 'ECDH_ES'],
])(
  'the key %s decrypts %s, and only the helper process loads the PKCS#11 library',
  async (decryptionKeyAlias, keyEncryptionAlgorithm) => {
    const sp = {
      keystore: inHsm({ decryptionKeyAlias }),
      enforceAssertionEncryption: true,
      allowLegacyAlgorithms: ['RSA1_5'],
    };
    const site = await serve([...idpAndSp({ idp: { encryptAssertions: true, keyEncryptionAlgorithm }, sp }), token()]);
    expect(await logIn(site)).toBe('alice');
    const [helper] = helpersOf(site);
    const hasLibrary = (pid) => readFileSync(`/proc/${pid}/maps`, 'utf8').includes('libsofthsm');
    expect([hasLibrary(site.process.child.pid), hasLibrary(helper), await site.stop()]).toEqual([false, true, 0]);
    expect(existsSync(`/proc/${helper}`)).toBe(false);
  },
);

test('a certificate that the token lacks comes from certificateFile', async () => {
  const objects = [
    idp({ keystore: inHsm({ signingKeyAlias: 'bare' }) }),
    template(),
    token({ certificateFile: 'own.pem' }),
  ];
  const site = await serve(objects, { files: { 'own.pem': pems(key('other'), keys.bare) } });
  expect(verifiesWithXmlCrypto(await (await fetch(site.idp + METADATA_PATH)).text(), keys.bare)).toBe(true);
});

test('while the HSM hangs the server still answers, and the waiting request succeeds with a new helper process', async () => {
  const site = await serve([...idpAndSp({ idp: { keystore: inHsm() } }), token()], {
    server: { limits: { hsmSeconds: 3 } },
  });
  const [frozen] = helpersOf(site);
  process.kill(frozen, 'SIGSTOP');
  const agent = site.agent();
  const waiting = agent.get(site.idp + METADATA_PATH);
  expect([(await agent.get(site.sp + METADATA_PATH)).status, helpersOf(site)]).toEqual([200, [frozen]]);
  expect([(await waiting).status, await logIn(site), helpersOf(site).includes(frozen)]).toEqual([200, 'alice', false]);
});

test('a crash of the helper process fails no login, and a removed token gives 503 until it is back', async () => {
  const site = await serve([...idpAndSp({ idp: { keystore: inHsm() } }), token()]);
  process.kill(helpersOf(site)[0], 'SIGKILL');
  expect(await logIn(site)).toBe('alice');
  const tokensPath = hsm.folder.path('tokens');
  const movedPath = hsm.folder.path('away');
  renameSync(tokensPath, movedPath);
  try {
    await eventually(async () => (await logIn(site)) === '503 HSM_UNAVAILABLE');
    expect((await fetch(site.sp + METADATA_PATH)).status).toBe(200);
  } finally {
    renameSync(movedPath, tokensPath);
  }
  await eventually(async () => (await logIn(site)) === 'alice');
});

describe('an HSM that returns CKR_USER_ALREADY_LOGGED_IN, and CKR_DEVICE_ERROR for any failed decryption', () => {
  async function setUp() {
    const faults = new Folder();
    const sp = { keystore: inHsm({ decryptionKeyAlias: 'next' }), enforceAssertionEncryption: true };
    const pkcs11 = { library: await faultyLibrary(), tokenLabel: 'signet' };
    const objects = [...idpAndSp({ idp: { encryptAssertions: true }, sp }), token({ pkcs11 })];
    const site = await serve(objects, {}, { FAULTS: faults.root });
    expect(await logIn(site)).toBe('alice');
    return { site, faults, readiness: async () => (await fetch(`${site.url}/readyz`)).status };
  }

  test('Signet reconnects when the connection fails, and the login succeeds', async () => {
    const { site, faults } = await setUp();
    const [helper] = helpersOf(site);
    faults.write(String(helper), '');
    expect([await logIn(site), helpersOf(site).includes(helper)]).toEqual(['alice', false]);
  });

  test('a reload on a failed connection reconnects, and does not blame the key’s certificate', async () => {
    const { site, faults } = await setUp();
    faults.write(String(helpersOf(site)[0]), '');
    const changeSp = (objects) => (objects.find(({ type }) => type === 'SamlSPEndpoint').clockSkewSeconds = 61);
    site.folder.editJson('main.json', changeSp);
    const outcome = await eventually(() =>
      site.logs.find(({ event, code }) => event === 'reload' || code === 'KEY_CERTIFICATE_MISMATCH'),
    );
    expect({ event: outcome.event, code: outcome.code }).toEqual({ event: 'reload', code: undefined });
    expect(await logIn(site)).toBe('alice');
  });

  test('Signet gives 503 and is not ready while the HSM is broken, and becomes ready again without a login', async () => {
    const { site, faults, readiness } = await setUp();
    faults.write('all', '');
    expect([await logIn(site), await readiness()]).toEqual(['503 HSM_UNAVAILABLE', 503]);
    await eventually(() => site.logs.some(({ event, msg }) => event === 'hsm' && msg.includes('CKR_DEVICE_ERROR')));
    expect(site.logs.filter(({ code }) => code === 'DECRYPTION_FAILED')).toEqual([]);
    rmSync(faults.path('all'));
    await eventually(async () => (await readiness()) === 200);
    expect(await logIn(site)).toBe('alice');
  });

  test('Signet does not reconnect because of a sender’s invalid ciphertext', async () => {
    const { site, readiness } = await setUp();
    const helpers = helpersOf(site);
    for (let count = 0; count < 5; count++) {
      const agent = site.agent();
      const { message } = await agent.logIn(`${site.sp}/login`, { stopAt: `${site.sp}/Assertion` });
      // The Response’s signature is removed, or the change would be refused before any decryption.
      const damaged = message.xml
        .replace(/<ds:Signature[ >][^]*?<\/ds:Signature>/, '')
        .replace(/(?<=CipherValue>.{8}).{8}/, 'AAAAAAAA');
      const page = await postResponse(site, agent, damaged);
      expect((await eventually(() => site.causeOf(page))).code).toBe('DECRYPTION_FAILED');
    }
    expect([helpersOf(site), await readiness(), await logIn(site)]).toEqual([helpers, 200, 'alice']);
  });
});

test('a wrong PIN is tried only once, across several endpoints and reloads', async () => {
  const { stdout } = await mustRun('dpkg', ['-L', 'opensc-pkcs11']);
  const pkcs11 = { library: stdout.split('\n').find((path) => path.endsWith('/pkcs11-spy.so')), tokenLabel: 'signet' };
  const env = { PKCS11SPY: LIBRARY, PKCS11SPY_OUTPUT: hsm.folder.path('spy.log') };
  const site = await serve([...idpAndSp(), token({ pkcs11 })], {}, env);
  const reloadWith = async (keystorePassword, more = {}) => {
    const reloads = () => site.logs.filter(({ event }) => event === 'reload');
    const before = reloads().length;
    const keystore = inHsm({ keystorePassword });
    site.folder.write('main.json', [...idpAndSp({ idp: { keystore, ...more }, sp: { keystore } }), token({ pkcs11 })]);
    return (await eventually(() => reloads()[before])).level;
  };
  expect([await reloadWith('not-the-pin'), await reloadWith('not-the-pin', { encryptNameIds: true })]).toEqual([
    'error',
    'error',
  ]);
  await eventually(() => site.logs.filter(({ code }) => code === 'HSM_PIN_REFUSED').length === 4);
  expect(hsm.folder.read('spy.log').match(/C_Login/g)).toHaveLength(1);
  await reloadWith(PIN);
  await eventually(async () =>
    (await (await fetch(site.idp + METADATA_PATH)).text()).includes(keys.rsa.certificate.summary.base64),
  );
  expect([await logIn(site), /not-the-pin|the-user-pin/.test(JSON.stringify(site.logs))]).toEqual(['alice', false]);
});

test.each([
  [
    'a missing PKCS#11 library',
    { pkcs11: { library: '/nowhere/lib.so', tokenLabel: 'signet' } },
    {},
    'HSM_UNAVAILABLE',
    /nowhere/,
  ],
  [
    'an unknown token label',
    { pkcs11: { library: LIBRARY, tokenLabel: 'Signet' } },
    {},
    'HSM_UNAVAILABLE',
    /There are: signet/,
  ],
  ['an unknown key label', {}, { signingKeyAlias: 'RSA' }, 'KEYSTORE_ALIAS_MISSING', /"rsa" \(privateKey\)/],
  ['a key without a certificate', {}, { signingKeyAlias: 'bare' }, 'KEY_CERTIFICATE_MISMATCH', /no certificate/],
  [
    'a keystore with both a file and a token',
    { file: 'keys/idp.p12' },
    {},
    'CONFIG_INVALID_VALUE',
    /exactly one complete source/,
  ],
])('check explains %s', async (_, tokenSettings, endpointSettings, code, message) => {
  const site = await Site.create([idp({ keystore: inHsm(endpointSettings) }), template(), token(tokenSettings)]);
  expect((await command(site, ['check', '--json'])).json().problems).toMatchObject([
    { code, message: expect.stringMatching(message) },
  ]);
});

test('a certificate that has a key’s label but does not match the key is refused', async () => {
  await hsm.generate('mixed', 'EC:prime256v1', { isStored: false });
  await hsm.tool(
    '--write-object',
    hsm.folder.write('other.der', key('other', 'ec-256').certificate.der),
    '--type',
    'cert',
    '--label',
    'mixed',
  );
  const site = await Site.create([idp({ keystore: inHsm({ signingKeyAlias: 'mixed' }) }), template(), token()]);
  expect((await command(site, ['check', '--json'])).json().problems).toMatchObject([
    { code: 'KEY_CERTIFICATE_MISMATCH' },
  ]);
});

test(
  'the signing and decryption keys rotate to a key generated on the token at run time, and no login fails',
  { timeout: 180_000 },
  async () => {
    const sp = {
      keystore: inHsm({ signingKeyAlias: 'p256', decryptionKeyAlias: 'next' }),
      enforceAssertionEncryption: true,
    };
    const site = await serve([...idpAndSp({ idp: { keystore: inHsm(), encryptAssertions: true }, sp }), token()]);
    const outcomes = [];
    const state = { isRolling: true };
    const logins = (async () => {
      while (state.isRolling) outcomes.push(await logIn(site));
    })();
    const fresh = await hsm.generate('fresh');
    expect((await command(site, ['keys', 'rotate', 'idp', 'signing', 'publish'])).stderr).toContain(
      'makes no keys in an HSM',
    );
    const reloads = () => site.logs.filter(({ event, level }) => event === 'reload' && level === 'info').length;
    for (const [role, use, old] of [
      ['idp', 'signing', keys.rsa],
      ['sp', 'decryption', keys.next],
    ]) {
      for (const step of [['publish', '--alias', 'fresh'], ['switch'], ['retire']]) {
        const before = reloads();
        expect(await command(site, ['keys', 'rotate', role, use, ...step])).toMatchObject({ status: 0 });
        await eventually(() => reloads() > before);
        const done = outcomes.length;
        await eventually(() => outcomes.length > done + 1);
      }
      const metadata = await (await fetch(site[role] + METADATA_PATH)).text();
      expect([fresh, old].map(({ certificate }) => metadata.includes(certificate.summary.base64))).toEqual([
        true,
        false,
      ]);
    }
    state.isRolling = false;
    await logins;
    expect([new Set(outcomes), readdirSync(site.folder.path('keys'))]).toEqual([
      new Set(['alice']),
      ['idp.p12', 'sp.p12'],
    ]);
  },
);
