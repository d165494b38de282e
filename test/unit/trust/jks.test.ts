import { existsSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Keystore } from '../../../src/security/keystore/keystore.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { jksFile } from '../../support/jks.js';
import { issue, issueCa, key, keystoreFile, PASSWORD, pems } from '../../support/keys.js';
import { idpAndSp, Site } from '../../support/site.js';

const root = issueCa('root');
const one = issue('one', { issuer: issueCa('ca', { issuer: root }) });
const two = key('two');
const file = jksFile({ one, twö: two, anchor: root.certificate }, 'störe', { twö: 'këy 🔑' });
const errorWith = (code, message = '') => expect.objectContaining({ code, message: expect.stringContaining(message) });
const summaryOf = ({ entries }) => entries.map(({ alias, type, chain }) => `${alias} ${type} ${chain.length}`);
const ENTRIES = ['one privateKey 3', 'twö privateKey 1', 'anchor trustedCertificate 1'];

test('a JKS file gives its keys, chains and trusted certificates, each key with its own password', () => {
  const store = Keystore.open(file, 'störe');
  expect(summaryOf(store)).toEqual(ENTRIES);
  expect(store.keyPair('ONE', 'störe').privateKey.equals(one.privateKey)).toBe(true);
  expect(store.keyPair('twö', 'këy 🔑').privateKey.equals(two.privateKey)).toBe(true);
  expect(() => store.keyPair('twö', 'störe')).toThrow(errorWith('KEY_PASSWORD_WRONG'));
});

test('the integrity digest refuses a wrong password, no password and an altered file', () => {
  const altered = Buffer.from(file.toString('latin1').replace('anchor', 'author'), 'latin1');
  expect(() => Keystore.open(file, 'store')).toThrow(errorWith('KEYSTORE_PASSWORD_WRONG', 'digest'));
  expect(() => Keystore.open(file, '')).toThrow(errorWith('KEYSTORE_PASSWORD_WRONG', 'none was given'));
  expect(() => Keystore.open(altered, 'störe')).toThrow(errorWith('KEYSTORE_PASSWORD_WRONG', 'altered'));
});

test('a file that is cut at any byte, or that claims too many entries, is malformed', () => {
  const malformed = errorWith('KEYSTORE_MALFORMED', 'JKS keystore: it ends too early');
  for (let length = 4; length < file.length; length++)
    expect(() => Keystore.open(file.subarray(0, length), 'störe')).toThrow(malformed);
  expect(() => Keystore.open(Buffer.from('feedfeed00000002ffffffff', 'hex'), '')).toThrow(malformed);
});

describe('commands', () => {
  function keysIn() {
    const folder = new Folder({
      'old.jks': file,
      'single.jks': jksFile({ tomcat: one }, 'new'),
      'old.p12': keystoreFile({ one }),
      'root.pem': pems(root),
    });
    const keys = (line, env = {}) =>
      signet(['keys', ...line.split(' ')], { cwd: folder.root, env: { SIGNET_KEYSTORE_PASSWORD: 'new', ...env } });
    return { folder, keys, imported: () => Keystore.open(readFileSync(folder.path('new.p12')), 'new') };
  }
  const SOURCE = { SIGNET_SOURCE_KEYSTORE_PASSWORD: 'störe', SIGNET_SOURCE_KEY_PASSWORD: 'këy 🔑' };

  test.each([
    ['--keystore old.jks', SOURCE, ENTRIES],
    ['--keystore old.jks --alias twö', SOURCE, ['twö privateKey 1']],
    ['--keystore old.jks --alias anchor', SOURCE, ['anchor trustedCertificate 1']],
    ['--keystore old.jks --source-alias one --alias signing', SOURCE, ['signing privateKey 3']],
    ['--keystore single.jks --alias signing', {}, ['signing privateKey 3']],
    ['--key single.jks --alias signing', {}, ['signing privateKey 3']],
    ['--keystore old.p12', { SIGNET_SOURCE_KEYSTORE_PASSWORD: PASSWORD }, ['one privateKey 3']],
  ])('keys import %s', async (flags, env, entries) => {
    const { keys, imported } = keysIn();
    expect(await keys(`import new.p12 ${flags}`, env)).toMatchObject({ status: 0 });
    const store = imported();
    expect(summaryOf(store)).toEqual(entries);
    for (const { alias, chain } of store.entries.filter(({ type }) => type === 'privateKey'))
      expect(chain[0].belongsTo(store.keyPair(alias, 'new').privateKey)).toBe(true);
  });

  test.each([
    ['--keystore old.jks', {}, 1, 'SIGNET_SOURCE_KEYSTORE_PASSWORD'],
    ['--keystore old.jks', { SIGNET_SOURCE_KEYSTORE_PASSWORD: 'störe' }, 1, 'SIGNET_SOURCE_KEY_PASSWORD'],
    ['--keystore old.jks --alias signing', SOURCE, 1, '"one" (privateKey), "twö" (privateKey)'],
    ['--keystore single.jks --source-alias other', {}, 1, 'no private key with the alias "other"'],
    ['--keystore single.jks --certificate root.pem', {}, 2, 'Give only --keystore'],
    ['--alias a --certificate old.jks', {}, 2, 'give it as --keystore'],
    ['--alias a', {}, 2, 'Give --alias and --certificate'],
  ])('keys import %s is refused, and writes nothing', async (flags, env, status, message) => {
    const { keys, folder } = keysIn();
    expect(await keys(`import new.p12 ${flags}`, env)).toMatchObject({
      status,
      stderr: expect.stringContaining(message),
    });
    expect(existsSync(folder.path('new.p12'))).toBe(false);
  });

  test.each(['generate old.jks --type ec-256', 'import old.jks --alias a --certificate root.pem'])(
    'keys %s does not write to the JKS file, and names keys import',
    async (line) => {
      const { keys, folder } = keysIn();
      expect(await keys(line)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/KEYSTORE_IS_JKS[^]*signet keys import NEW.p12 --keystore/),
      });
      expect(readFileSync(folder.path('old.jks'))).toEqual(file);
    },
  );
});

test('a Keystore’s file may be JKS, but keys rotate makes no key in it', async () => {
  const jks = jksFile({ signing: key('idp signing'), decryption: key('idp decryption') }, PASSWORD);
  const site = await Site.start(idpAndSp(), { files: { 'keys/idp.p12': jks } });
  expect((await site.agent().logIn(`${site.sp}/login`)).body).toContain('alice@example.org');
  expect(await site.command('keys rotate idp signing publish')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('signet keys import'),
  });
  expect(readFileSync(site.folder.path('keys/idp.p12'))).toEqual(jks);
});
