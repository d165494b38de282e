import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { bytesIn, fromBer, itemsOf, sequence, toDer } from '../../../src/security/x509/asn1.js';
import { Keystore } from '../../../src/security/keystore/keystore.js';
import { makeMac } from '../../../src/security/keystore/pkcs12-crypto.js';
import { certificateBag, keyBag, writePkcs12 } from '../../../src/security/keystore/pkcs12.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { issue, issueCa, keyPem, keystoreFile, PASSWORD, pems } from '../../support/keys.js';

const root = issueCa('root');
const one = issue('one', { issuer: issueCa('ca', { issuer: root }) });
const two = issue('two');
const file = keystoreFile({ 'Signing-Key': one, anchor: root.certificate });
const errorWith = (code, message = '') => expect.objectContaining({ code, message: expect.stringContaining(message) });
const subjects = ({ chain }) => chain.map(({ summary }) => summary.subject);

test('a keystore returns a key with its chain, and a trusted certificate, by case-insensitive alias', () => {
  const store = Keystore.open(file, PASSWORD);
  expect(store.entries.map(({ alias, type }) => [alias, type])).toEqual([
    ['Signing-Key', 'privateKey'],
    ['anchor', 'trustedCertificate'],
  ]);
  expect(subjects(store.keyPair('sIGNING-kEY', PASSWORD))).toEqual(['CN=one', 'CN=ca', 'CN=root']);
  expect(store.certificate('ANCHOR').equals(root.certificate)).toBe(true);
});

test.each(['', 'pässwörd 密码 😀'])(
  'a keystore opens with the store password %j, and each key with its own password',
  (password) => {
    const store = Keystore.open(
      Keystore.empty(password).withKeyPair('a', one, 'fïrst').withKeyPair('b', two, '').toFile(),
      password,
    );
    expect([
      store.keyPair('a', 'fïrst').privateKey.equals(one.privateKey),
      store.keyPair('b', '').privateKey.equals(two.privateKey),
    ]).toEqual([true, true]);
    expect(() => store.keyPair('a', '')).toThrow(errorWith('KEY_PASSWORD_WRONG', '"a"'));
    expect(() => store.keyPair(undefined, '')).toThrow(errorWith('KEYSTORE_ALIAS_MISSING', '2 private keys'));
  },
);

test('a single key with no alias or key ID is found under any alias, and its reversed chain is put in order', () => {
  const bags = [
    ...one.chain.toReversed().map(({ der }) => certificateBag(der, {})),
    keyBag(one.privateKey, PASSWORD, {}),
  ];
  const store = Keystore.open(writePkcs12(bags, PASSWORD), PASSWORD);
  for (const alias of [undefined, '1', 'any'])
    expect(subjects(store.keyPair(alias, PASSWORD))).toEqual(['CN=one', 'CN=ca', 'CN=root']);
});

test('a keystore in BER as Windows writes it is read: indefinite lengths, and strings in chunks', () => {
  const ber = (node) => {
    const tag = node.tagClass | node.type | 0x20;
    const isLongString = node.tagClass === 0 && node.type === 4 && node.value.length > 100;
    const chunks = () =>
      node.value
        .match(/[^]{1,50}/g)
        .map((chunk) => Buffer.concat([Buffer.of(4, chunk.length), Buffer.from(chunk, 'latin1')]));
    return node.constructed || isLongString
      ? Buffer.concat([Buffer.of(tag, 0x80), ...(isLongString ? chunks() : node.value.map(ber)), Buffer.of(0, 0)])
      : toDer(node);
  };
  const [version, safe] = itemsOf(fromBer(file));
  const [safeContent] = itemsOf(itemsOf(safe)[1]);
  safeContent.value = ber(fromBer(bytesIn(safeContent))).toString('latin1');
  const store = Keystore.open(ber(sequence(version, safe, makeMac(bytesIn(safeContent), PASSWORD))), PASSWORD);
  expect(store.keyPair('signing-key', PASSWORD).privateKey.equals(one.privateKey)).toBe(true);
});

describe('each keystore error has its own code and message', () => {
  const altered = Buffer.from(file.toString('latin1').replace('\0S\0i\0g', '\0X\0i\0g'), 'latin1');

  test.each([
    ['a wrong password', file, 'wrong', errorWith('KEYSTORE_PASSWORD_WRONG')],
    ['no password', file, '', errorWith('KEYSTORE_PASSWORD_WRONG', 'none was given')],
    ['an altered alias, detected by the MAC', altered, PASSWORD, errorWith('KEYSTORE_PASSWORD_WRONG', 'MAC')],
    [
      'a stripped MAC',
      toDer(sequence(...itemsOf(fromBer(file)).slice(0, 2))),
      PASSWORD,
      errorWith('KEYSTORE_MALFORMED', 'no MAC'),
    ],
    ['a truncated file', file.subarray(0, 500), PASSWORD, errorWith('KEYSTORE_MALFORMED')],
    [
      'JCEKS',
      Buffer.from('cececece00000002', 'hex'),
      PASSWORD,
      expect.objectContaining({
        code: 'KEYSTORE_IS_JKS',
        problem: expect.objectContaining({ fix: expect.stringContaining('keytool -importkeystore') }),
      }),
    ],
    [
      'PEM',
      Buffer.from(keyPem(one) + pems(one)),
      PASSWORD,
      expect.objectContaining({
        code: 'KEYSTORE_IS_PEM',
        problem: expect.objectContaining({ fix: expect.stringContaining('openssl pkcs12 -export') }),
      }),
    ],
  ])('%s', (_, bytes, password, error) => expect(() => Keystore.open(bytes, password)).toThrow(error));

  test('a missing alias, whose message lists the aliases that exist', () => {
    for (const alias of ['nope', 'anchor']) {
      expect(() => Keystore.open(file, PASSWORD).keyPair(alias, PASSWORD)).toThrow(
        errorWith('KEYSTORE_ALIAS_MISSING', '"Signing-Key" (privateKey), "anchor" (trustedCertificate)'),
      );
    }
  });

  test('a key that does not match its certificate', () => {
    const store = Keystore.open(keystoreFile({ mixed: { ...one, privateKey: two.privateKey } }), PASSWORD);
    expect(() => store.keyPair('mixed', PASSWORD)).toThrow(errorWith('KEY_CERTIFICATE_MISMATCH', 'CN=one'));
  });
});

test('signet keys generate writes a keystore that keys list and inspect can read', async () => {
  const folder = new Folder();
  const path = folder.path('new.p12');
  const env = { SIGNET_KEYSTORE_PASSWORD: 'store' };
  await signet(['keys', 'generate', path, '--chain', '--type', 'ec-256', '--name', 'idp.example.org'], { env });
  await signet(['keys', 'generate', path, '--alias', 'second', '--type', 'ec-384'], {
    env: { ...env, SIGNET_KEY_PASSWORD: 'key' },
  });
  expect((await signet(['keys', 'generate', path, '--alias', 'SECOND', '--type', 'ec-256'], { env })).stderr).toContain(
    'KEYSTORE_ALIAS_TAKEN',
  );
  expect(readdirSync(folder.root).sort()).toEqual(['new.p12', expect.stringMatching(/\.bak$/)]);
  expect((await signet(['keys', 'list', path], { env })).stdout).toMatch(
    /signing \(privateKey\)\n {2}CN=idp.example.org\n[^]*EC-384/,
  );

  const inspect = async (more) => (await signet(['inspect', path, '--json'], { env: { ...env, ...more } })).json();
  const report = await inspect({ SIGNET_KEY_PASSWORD: 'key' });
  expect(report).toMatchObject({ kind: 'keystore', accepted: true, warnings: [] });
  expect(report.entries.map(({ alias, type, chainLength }) => `${alias} ${type} ${chainLength}`)).toEqual([
    'signing privateKey 3',
    'second privateKey 1',
    'signing.intermediate.trusted trustedCertificate 1',
    'signing.root.trusted trustedCertificate 1',
  ]);
  expect(await inspect({})).toMatchObject({ accepted: true, warnings: [{ code: 'KEY_PASSWORD_WRONG' }] });
  expect((await inspect({ SIGNET_KEY_PASSWORD: 'wrong' })).problems[0].code).toBe('KEY_PASSWORD_WRONG');
  expect((await inspect({ SIGNET_KEYSTORE_PASSWORD: 'wrong' })).problems[0].code).toBe('KEYSTORE_PASSWORD_WRONG');
});
