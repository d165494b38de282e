import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { mustRun, mustSignet, signet } from '../support/command.js';
import { Folder } from '../support/files.js';
import { sessionOf } from '../support/flows.js';
import { key, PASSWORD } from '../support/keys.js';
import { keystore, idpAndSp, Site } from '../support/site.js';
import { jdk } from './tools/java.js';
import {
  codesOf,
  expectEntries,
  inspect,
  keytool,
  newFile,
  opensslKeystore,
  passwords,
  privateKey,
  trusted,
} from './tools/keystores.js';
import { authority, certify, EC, openssl, type PemPair, RSA } from './tools/openssl.js';

let root: PemPair, issuers: string, signers: Record<string, PemPair>;
beforeAll(async () => {
  root = await authority('Root');
  const issuer = await authority('Intermediate', root);
  issuers = new Folder().write(
    'issuers.pem',
    [root, issuer].map(({ certificate }) => readFileSync(certificate)).join(''),
  );
  signers = { RSA: await certify('RSA', { issuer, type: RSA }), EC: await certify('EC', { issuer, type: EC }) };
});

const generate = (alias: string, type: string) => [
  '-genkeypair',
  '-alias',
  alias,
  '-keyalg',
  type,
  '-dname',
  'CN=Test',
];

/** Creates an IdP and an SP that share this keystore. Messages are signed, and encrypted if a decryption key is set. */
function siteWith(file: string, settings: Record<string, unknown>) {
  const own = { keystore: keystore('idp-keys', { decryptionKeyAlias: undefined, ...settings }) };
  const objects = idpAndSp({ idp: { ...own, encryptAssertions: 'decryptionKeyAlias' in settings }, sp: own });
  return Site.create(objects, { files: { 'keys/idp.p12': readFileSync(file) } });
}

async function expectLogin(file: string, settings: Record<string, unknown>) {
  const site = await (await siteWith(file, settings)).spawn();
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  expect(await sessionOf(agent, site.sp)).toMatchObject({ userId: 'alice' });
  await site.stop();
}

async function configErrorsWith(file: string, settings: Record<string, unknown>) {
  const { folder } = await siteWith(file, settings);
  return (await signet(['check', '--config', folder.root, '--json'])).json().problems;
}

const ciphersOf = async (file: string) =>
  (await openssl(['pkcs12', '-legacy', '-info', '-noout', '-in', file, '-passin', `pass:${PASSWORD}`])).stderr;

describe.each([
  ['current', [], 'AES-256-CBC'],
  ['legacy', ['-J-Dkeystore.pkcs12.legacy'], '40BitRC2'],
])('from keytool, %s', (_, options, cipher) => {
  const file = newFile();
  beforeAll(async () => {
    await keytool(file, [...options, ...generate('My RSA', 'RSA')]);
    await keytool(file, [...options, ...generate('My EC', 'EC')]);
    await keytool(file, [...options, '-importcert', '-alias', 'Root', '-file', root.certificate]);
    expect(await ciphersOf(file)).toContain(cipher);
  });

  test('lists RSA and EC keys, and a trusted certificate', async () => {
    // keytool writes a key’s alias in lower case, and a certificate’s as it was typed.
    await expectEntries(file, [privateKey('my rsa'), privateKey('my ec'), trusted('Root')]);
  });

  test('serves a login, with aliases in any letter case', async () => {
    await expectLogin(file, { signingKeyAlias: 'My EC', decryptionKeyAlias: 'MY RSA' });
  });

  test('a wrong password is reported as KEYSTORE_PASSWORD_WRONG', async () => {
    const { status, problems } = await inspect(file, 'another');
    expect([status, codesOf(problems)]).toEqual([1, ['KEYSTORE_PASSWORD_WRONG']]);
  });

  test.each(['absent', 'root'])(
    'the alias %j names no private key, and the error lists the aliases',
    async (signingKeyAlias) => {
      const [{ code, message }] = await configErrorsWith(file, { signingKeyAlias });
      expect(code).toBe('KEYSTORE_ALIAS_MISSING');
      expect(message).toMatch(/"my rsa".*"my ec".*"Root"/);
    },
  );
});

describe.each([
  ['3', [], 'AES-256-CBC'],
  ['-legacy', ['-legacy'], '40BitRC2'],
])('from OpenSSL %s', (_, options, cipher) => {
  test.each(['RSA', 'EC'])('reads an %s key whose issuers are out of order', async (type) => {
    const file = await opensslKeystore(signers[type], [...options, '-name', 'Signing Ké', '-certfile', issuers]);
    expect(await ciphersOf(file)).toContain(cipher);
    await expectEntries(file, [privateKey('Signing Ké', 3)]);
    await expectLogin(file, { signingKeyAlias: 'sIGNING kÉ' });
  });

  test.each(['', 'pässwörd', '密码 🔑'])('opens a keystore with the password %j', async (password) => {
    const file = await opensslKeystore(signers.RSA, [...options, '-name', 'signing'], password);
    await expectEntries(file, [privateKey('signing')], password);
    expect(codesOf((await inspect(file, `${password}x`)).problems)).toEqual(['KEYSTORE_PASSWORD_WRONG']);
    await expectLogin(file, { keystorePassword: password });
  });

  test('reads a single key that has no alias', async () => {
    const file = await opensslKeystore(signers.RSA, [...options, '-certfile', issuers]);
    await expectEntries(file, [privateKey('1', 3)]);
    await expectLogin(file, { signingKeyAlias: undefined });
  });

  test('an altered file fails its MAC check', async () => {
    const bytes = readFileSync(await opensslKeystore(signers.EC, [...options, '-name', 'signing']));
    // The key's alias is in the clear, so nothing but the MAC protects it.
    bytes[bytes.indexOf(Buffer.from('signing', 'utf16le').swap16()) + 1] ^= 1;
    expect(codesOf((await inspect(new Folder().write('altered.p12', bytes))).problems)).toEqual([
      'KEYSTORE_PASSWORD_WRONG',
    ]);
  });
});

describe('from Java’s KeyStore API', () => {
  const write = async (...args: Parameters<typeof jdk.keystore>) =>
    new Folder().write('java.p12', await jdk.keystore(...args));
  let file: string;
  beforeAll(async () => {
    file = await write(PASSWORD, [
      ['signing', 'first-password', key('signing', 'ec-256')],
      ['decryption', 'second-password', key('decryption')],
    ]);
  });

  test('each key opens with its own password', async () => {
    for (const [password, lockedAlias] of [
      ['first-password', 'decryption'],
      ['second-password', 'signing'],
    ])
      expect(await inspect(file, PASSWORD, password)).toMatchObject({
        status: 0,
        entries: [privateKey('signing'), privateKey('decryption')],
        warnings: [{ code: 'KEY_PASSWORD_WRONG', message: expect.stringContaining(`"${lockedAlias}"`) }],
      });
    expect((await signet(['keys', 'list', file], passwords())).stdout).toMatch(/^signing [^]*^decryption /m);
    await expectLogin(file, {
      signingKeyPassword: 'first-password',
      decryptionKeyAlias: 'decryption',
      decryptionKeyPassword: 'second-password',
    });
  });

  test('a wrong key password is distinguished from a wrong keystore password', async () => {
    expect(codesOf((await inspect(file, PASSWORD, 'neither')).problems)).toContain('KEY_PASSWORD_WRONG');
    expect(codesOf(await configErrorsWith(file, { signingKeyPassword: 'second-password' }))).toContain(
      'KEY_PASSWORD_WRONG',
    );
  });

  test('opens a keystore with an empty password', async () => {
    await expectEntries(await write('', [['signing', '', key('decryption')]]), [privateKey('signing')], '');
  });

  test('a key that does not match its certificate is reported', async () => {
    const mismatched = { ...key('decryption'), certificate: key('stranger').certificate };
    const { problems } = await inspect(await write(PASSWORD, [['signing', PASSWORD, mismatched]]));
    expect(codesOf(problems)).toEqual(['KEY_CERTIFICATE_MISMATCH']);
  });
});

test('reads a keystore that has only trusted certificates', async () => {
  const file = newFile();
  await keytool(file, ['-importcert', '-alias', 'root', '-file', root.certificate]);
  await expectEntries(file, [trusted('root')]);
});

describe('a JKS file from keytool', () => {
  const STORE_PASSWORD = 'störe 密码';
  const KEY_PASSWORD = 'këy pass 🔑';
  const file = newFile('old.jks');
  const entries = [privateKey('chained', 3), privateKey('schlüssel 🔑'), trusted('root')];
  const byAlias = (listed) => listed.toSorted((a, b) => (a.type + a.alias < b.type + b.alias ? -1 : 1));
  // Java decodes its arguments according to the locale.
  const onJks = (args: string[]) =>
    mustRun('keytool', ['-J-XX:TieredStopAtLevel=1', '-noprompt', ...args], { env: { LC_ALL: 'C.UTF-8' } });
  const store = ['-keystore', file, '-storetype', 'JKS', '-storepass', STORE_PASSWORD];
  beforeAll(async () => {
    await onJks([...generate('Schlüssel 🔑', 'EC'), ...store, '-keypass', KEY_PASSWORD]);
    await onJks(['-importcert', '-alias', 'Root', '-file', root.certificate, ...store]);
    const chained = await opensslKeystore(signers.RSA, ['-name', 'chained', '-certfile', issuers]);
    await onJks([
      ...['-importkeystore', '-srckeystore', chained, '-srcstorepass', PASSWORD, '-srcalias', 'chained'],
      ...['-destkeystore', file, '-deststorepass', STORE_PASSWORD, '-destkeypass', STORE_PASSWORD],
    ]);
    expect(readFileSync(file).toString('hex', 0, 4)).toBe('feedfeed');
  });

  test('inspect opens its RSA and EC keys, one with a password of its own', async () => {
    const report = await inspect(file, STORE_PASSWORD, KEY_PASSWORD);
    expect(report).toMatchObject({ status: 0, problems: [], warnings: [] });
    expect(byAlias(report.entries)).toMatchObject(entries);
    expect(codesOf((await inspect(file, 'another')).problems)).toEqual(['KEYSTORE_PASSWORD_WRONG']);
  });

  test('keys import copies it to a PKCS#12 file, in which keytool finds the same certificates', async () => {
    const copy = newFile();
    const env = { SIGNET_SOURCE_KEYSTORE_PASSWORD: STORE_PASSWORD, SIGNET_SOURCE_KEY_PASSWORD: KEY_PASSWORD };
    await mustSignet(['keys', 'import', copy, '--keystore', file], { env: { ...passwords().env, ...env } });
    const certificatesIn = ({ stdout }) => stdout.match(/-----BEGIN[^]*?-----END/g).sort();
    const original = certificatesIn(await onJks(['-list', '-rfc', ...store]));
    expect(original).toHaveLength(5);
    expect(certificatesIn(await keytool(copy, ['-list', '-rfc']))).toEqual(original);
    await expectLogin(copy, { signingKeyAlias: 'schlüssel 🔑', decryptionKeyAlias: 'chained' });
  });

  test('serves a login as a Keystore’s file', async () => {
    await expectLogin(file, {
      keystorePassword: STORE_PASSWORD,
      signingKeyAlias: 'Schlüssel 🔑',
      signingKeyPassword: KEY_PASSWORD,
      decryptionKeyAlias: 'chained',
    });
  });
});

test('a JCEKS file is recognised, and the suggested conversion command works', async () => {
  const folder = new Folder();
  const file = folder.path('OLD.jks');
  await keytool(file, [...generate('signing', 'EC'), '-storetype', 'JCEKS', '-keypass', PASSWORD]);
  const { status, problems } = await inspect(file);
  expect([status, codesOf(problems)]).toEqual([1, ['KEYSTORE_IS_JKS']]);
  const listed = await signet(['keys', 'list', file], passwords());
  expect([listed.status, listed.stdout + listed.stderr]).toEqual([1, expect.stringContaining('-importkeystore')]);

  const suggestedArgs = problems[0].fix.split('keytool ')[1].split(' ');
  await mustRun('keytool', [...suggestedArgs, '-srcstorepass', PASSWORD, '-deststorepass', PASSWORD], {
    cwd: folder.root,
  });
  await expectEntries(folder.path('NEW.p12'), [privateKey('signing')]);
});

test('a PEM key is recognised, and the error gives the conversion command', async () => {
  const { status, stdout, stderr } = await signet(['keys', 'list', signers.RSA.key], passwords());
  expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('openssl pkcs12 -export')]);
});
