import { createPrivateKey, X509Certificate } from 'node:crypto';
import { expect, test } from 'vitest';
import { demoFolder, signet } from '../support/command.js';
import { Folder } from '../support/files.js';
import { PASSWORD } from '../support/keys.js';
import { keytool, newFile, passwords } from './tools/keystores.js';
import { openssl } from './tools/openssl.js';

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^]*?-----END CERTIFICATE-----\r?\n/g;
const CHAINED = { signing: 3, 'signing.intermediate.trusted': 'trusted', 'signing.root.trusted': 'trusted' };

async function generate(file: string, args: string[], options = passwords()) {
  expect(await signet(['keys', 'generate', file, ...args], options)).toMatchObject({ status: 0 });
  return file;
}

/** `expected` maps each alias to the length of its key's chain, or to "trusted" for a trusted certificate. */
async function expectKeytoolOpens(file: string, expected: Record<string, number | string>, password = PASSWORD) {
  const { stdout } = await keytool(file, ['-list', '-rfc'], password);
  const entries = stdout
    .split('Alias name: ')
    .slice(1)
    .map((entry) => ({
      alias: entry.split('\n')[0],
      chain: entry.includes('trustedCertEntry') ? undefined : entry.match(CERTIFICATE)!,
    }));
  expect(Object.fromEntries(entries.map(({ alias, chain }) => [alias, chain?.length ?? 'trusted']))).toEqual(expected);
  for (const { alias, chain } of entries) {
    if (!chain) continue;
    // Listing does not decrypt the private key, so the test also signs a certificate request with it.
    const request = await keytool(file, ['-certreq', '-alias', alias], password);
    expect((await openssl(['req', '-verify', '-noout'], { input: request.stdout })).stderr).toContain('verify OK');
    const folder = new Folder({ leaf: chain[0], all: chain.join(''), root: chain.at(-1) });
    const verify = ['verify', '-x509_strict', '-check_ss_sig', '-trusted', 'root', '-untrusted', 'all', 'leaf'];
    expect((await openssl(verify, { cwd: folder.root })).stdout).toBe('leaf: OK\n');
  }
}

/**
 * Opens the file with OpenSSL, without -legacy. Returns the curve or size of each key whose certificate is in the file.
 */
async function keysByOpenssl(file: string, password = PASSWORD) {
  const { stdout } = await openssl(['pkcs12', '-in', file, '-noenc', '-passin', `pass:${password}`]);
  const certificates = stdout.match(CERTIFICATE)!.map((pem) => new X509Certificate(pem));
  return stdout
    .match(/-----BEGIN PRIVATE KEY-----[^]*?-----END PRIVATE KEY-----/g)!
    .map((pem) => createPrivateKey(pem))
    .filter((key) => certificates.some((certificate) => certificate.checkPrivateKey(key)))
    .map(({ asymmetricKeyDetails }) => asymmetricKeyDetails!.namedCurve ?? asymmetricKeyDetails!.modulusLength);
}

test.each([
  ['', { signing: 1 }, 2048],
  ['--chain', CHAINED, 2048],
  ['--type ec-256', { signing: 1 }, 'prime256v1'],
  ['--type ec-384 --chain', CHAINED, 'secp384r1'],
  ['--type ec-521 --days 36500', { signing: 1 }, 'secp521r1'],
])('keytool and OpenSSL open what keys generate %s writes', async (args, entries, kind) => {
  const file = await generate(newFile(), args.split(' ').filter(Boolean));
  await expectKeytoolOpens(file, entries);
  expect(await keysByOpenssl(file)).toEqual([kind]);
});

test('keytool and OpenSSL open the keystores that init writes', async () => {
  const { folder } = await demoFolder();
  for (const [name, entries] of Object.entries({ idp: CHAINED, sp: { signing: 1 } })) {
    const file = folder.path(`keystores/${name}.p12`);
    await expectKeytoolOpens(file, { ...entries, decryption: 1 }, 'signet-demo');
    expect(await keysByOpenssl(file, 'signet-demo')).toEqual([2048, 2048]);
  }
});

test('keytool and OpenSSL open a keytool keystore that Signet has added a key to', async () => {
  const file = newFile();
  await keytool(file, ['-genkeypair', '-alias', 'old', '-keyalg', 'EC', '-groupname', 'secp384r1', '-dname', 'CN=Old']);
  await generate(file, ['--type', 'ec-256', '--chain']);
  await expectKeytoolOpens(file, { old: 1, ...CHAINED });
  expect(await keysByOpenssl(file)).toEqual(['secp384r1', 'prime256v1']);
});

// This test uses only OpenSSL, because keytool 17 refuses a password that is not ASCII.
test.each(['', 'pässwörd 密码 🔑'])('OpenSSL opens a generated keystore with the password %j', async (password) => {
  const file = await generate(newFile(), ['--type', 'ec-256'], passwords(password));
  expect(await keysByOpenssl(file, password)).toEqual(['prime256v1']);
  await expect(keysByOpenssl(file, 'another')).rejects.toThrow('Mac verify error');
});
