import { createPublicKey, randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync } from 'node:fs';
import { Certificate } from '../../../src/security/x509/certificate.js';
import { mustRun, PROJECT } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { authority, openssl } from './openssl.js';

export const LIBRARY = '/usr/lib/softhsm/libsofthsm2.so';
export const PIN = 'the-user-pin';

/** Creates a separate SoftHSM token, whose keys are generated inside it and are not extractable. */
export async function softHsm() {
  const folder = new Folder();
  const ca = await authority('HSM CA');
  mkdirSync(folder.path('tokens'));
  const env = {
    SOFTHSM2_CONF: folder.write('softhsm.conf', `directories.tokendir = ${folder.path('tokens')}\nlog.level = ERROR\n`),
  };
  await mustRun(
    'softhsm2-util',
    ['--init-token', '--free', '--label', 'signet', '--pin', PIN, '--so-pin', 'the-officer-pin'],
    { env },
  );
  const tool = (...args: string[]) =>
    mustRun('pkcs11-tool', ['--module', LIBRARY, '--token-label', 'signet', '--login', '--pin', PIN, ...args], { env });

  /** `type` is a pkcs11-tool key type. The certificate is stored on the token unless `isStored` is false. */
  async function generate(
    label: string,
    type = 'rsa:2048',
    { isStored = true, usage = ['sign', type.startsWith('rsa') ? 'decrypt' : 'derive'] } = {},
  ) {
    const name = ['--label', label, '--id', randomBytes(4).toString('hex')];
    const { stdout } = await tool('--keypairgen', '--key-type', type, ...name, ...usage.map((one) => `--usage-${one}`));
    if (!stdout.includes('never extractable')) throw new Error(stdout);
    const publicKey = folder.write(
      'public.pem',
      (await publicKeyOf(name, stdout)).export({ type: 'spki', format: 'pem' }),
    );
    const issued = await openssl([
      'x509',
      '-new',
      '-subj',
      `/CN=${label}`,
      '-days',
      '365',
      '-force_pubkey',
      publicKey,
      '-CA',
      ca.certificate,
      '-CAkey',
      ca.key,
    ]);
    const [certificate] = Certificate.parseFile(Buffer.from(issued.stdout));
    if (isStored)
      await tool('--write-object', folder.write('certificate.der', certificate.der), '--type', 'cert', ...name);
    return { certificate };
  }

  /** pkcs11-tool cannot export an EC public key, so that key is rebuilt from the point that the tool prints. */
  async function publicKeyOf(name: string[], listing: string) {
    const point = /EC_POINT: +04(?:81)?..04(\w+)/.exec(listing)?.[1];
    if (point) {
      const [x, y] = [point.slice(0, point.length / 2), point.slice(point.length / 2)].map((hex) =>
        Buffer.from(hex, 'hex').toString('base64url'),
      );
      return createPublicKey({ format: 'jwk', key: { kty: 'EC', crv: `P-${Math.min(point.length * 2, 521)}`, x, y } });
    }
    await tool('--read-object', '--type', 'pubkey', ...name, '--output-file', folder.path('public.der'));
    return createPublicKey({ key: readFileSync(folder.path('public.der')), format: 'der', type: 'spki' });
  }
  return { env, folder, generate, tool };
}

/** Compiles faulty-token.c, and returns the library’s path. */
export async function faultyLibrary() {
  const library = new Folder().path('faulty.so');
  const source = `${PROJECT}test/interop/tools/faulty-token.c`;
  const headers = `${PROJECT}node_modules/pkcs11js/includes/pkcs11`;
  await mustRun('gcc', ['-shared', '-fPIC', `-DSOFTHSM="${LIBRARY}"`, '-I', headers, '-o', library, source, '-ldl']);
  return library;
}
