import { X509Certificate } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import { issueCa, keyPem, pems } from '../support/keys.js';
import { Admin, blocksIn } from '../support/set-up.js';

const root = issueCa('Root');
const issuing = issueCa('Issuing', { issuer: root });

describe('"A signing certificate from your CA", with OpenSSL as the CA', () => {
  const bundle = 'crl2pkcs7 -nocrl -certfile chain.pem -certfile own.pem -out reply.pem';
  test.each([
    ['PEM, root first', undefined],
    ['PKCS#7 in PEM', bundle],
    ['PKCS#7 in DER', `${bundle} -outform DER`],
  ])('imports and publishes a CA reply that is %s', async (_, pack) => {
    const [generate, csr, importReply, publish] = blocksIn('docs/keys.md', 'sh')[0].trim().split('\n');
    const admin = await Admin.afterInit('--role', 'idp');
    const { folder } = admin;
    const openssl = (line) => mustRun('openssl', line.split(' '), { cwd: folder.root });
    await admin.type(generate);
    await admin.type(csr.replace('>', '--dns bücher.example >'));
    folder.write('ca.pem', keyPem(issuing) + pems(issuing));
    folder.write('chain.pem', pems(root, issuing));
    await openssl('x509 -req -in request.pem -CA ca.pem -days 400 -copy_extensions copy -out own.pem');
    if (pack) await openssl(pack);
    else folder.write('reply.pem', pems(root, issuing) + folder.read('own.pem'));
    await admin.type(importReply);
    expect((await admin.type(publish)).stdout).toContain('Published the key "certified", which was in the keystore');

    const issued = new X509Certificate(folder.read('own.pem'));
    expect([issued.subject, issued.subjectAltName]).toEqual(['CN=login.example.org', 'DNS:xn--bcher-kva.example']);
    const exported = await admin.must('keys', 'export', 'keystores/idp.p12', '--alias', 'certified', '--chain');
    expect(exported.stdout).toBe(issued.toString() + pems(issuing, root));
    expect((await admin.must('metadata', 'idp')).stdout).toContain(issued.raw.toString('base64'));
    const { stdout } = await openssl('pkcs12 -in keystores/idp.p12 -nokeys -passin file:keystores/keystore.password');
    expect(stdout.match(/BEGIN CERTIFICATE/g)).toHaveLength(5);
  });
});
