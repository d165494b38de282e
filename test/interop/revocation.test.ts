import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { crlAt, OCSP_SIGNING, repository, responderAt } from '../support/certificate-authority.js';
import { Folder } from '../support/files.js';
import { issue, issueCa, keyPem, pems, signerExtensions } from '../support/keys.js';
import { eventually } from '../support/net.js';
import { signerBelow, siteTrusting } from '../support/revocation.js';
import { openssl } from './tools/openssl.js';

/**
 * A CA whose database, CRLs and OCSP responses come from OpenSSL. OpenSSL's own listener cannot be restricted to
 * loopback, so OCSP requests are passed to it as files.
 */
async function opensslCa(responderName: string, ...flags: string[]) {
  const root = issueCa('root', { type: 'rsa-2048' });
  const pairs = {
    root,
    responder: issue('responder', { issuer: root, extensions: [...signerExtensions(), OCSP_SIGNING] }),
    customer: issue('customer', { issuer: root }),
  };
  const folder = new Folder({
    ...Object.fromEntries(Object.entries(pairs).map(([name, pair]) => [`${name}.pem`, pems(pair) + keyPem(pair)])),
    'ca.cnf':
      '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\nunique_subject=no\ncertificate=root.pem\nprivate_key=root.pem',
    index: '',
    number: '01',
  });
  const site = await repository();
  const here = { cwd: folder.root };
  const ca = (...args: string[]) => openssl(['ca', '-config', 'ca.cnf', ...args], here);
  let count = 0;
  site.at.ocsp = async (response, request) => {
    const requestFile = folder.write(`request-${++count}`, request);
    const responseFile = folder.path(`answer-${count}`);
    const args = [
      'ocsp',
      '-index',
      'index',
      '-CA',
      'root.pem',
      '-rsigner',
      `${responderName}.pem`,
      ...flags,
      '-reqin',
      requestFile,
      '-respout',
      responseFile,
    ];
    await openssl(args, here).then(
      () => response.end(readFileSync(responseFile)),
      () => response.destroy(),
    );
  };
  async function record(verb: string, pair, entries = '') {
    await ca(
      verb,
      folder.write('subject.pem', pems(pair)),
      ...(verb === '-revoke' ? ['-crl_reason', 'keyCompromise'] : []),
    );
    folder.write('index', entries + folder.read('index'));
    await ca('-gencrl', '-crldays', '1', '-out', 'crl.pem');
    site.at.crl = readFileSync(folder.path('crl.pem'));
  }
  return {
    root,
    record,
    /** This certificate has no CRL distribution point, because Signet would fall back from OCSP to the CRL. */
    signerWithoutCrl: () => signerBelow(root, [responderAt(site.urlOf('ocsp'))]),
    newSigner: () => signerBelow(root, [responderAt(site.urlOf('ocsp')), crlAt(site.urlOf('crl'))]),
  };
}

const serve = async ({ root }, revocation: string) =>
  (await siteTrusting([root], { revocation, refreshSeconds: 1 })).spawn();

test.each([
  ['the CA', 'root', ['-ndays', '1']],
  [
    'the CA, with RSASSA-PSS, a byKey ResponderID and no certificate',
    'root',
    ['-resp_key_id', '-resp_no_certs', '-rsigopt', 'rsa_padding_mode:pss'],
  ],
  ['an authorised responder, with no nextUpdate', 'responder', []],
])(
  'OpenSSL’s OCSP responder, signing as %s: a certificate is reported unknown, then good, then revoked',
  async (_, responderName, flags) => {
    const ca = await opensslCa(responderName, ...flags);
    const signer = ca.signerWithoutCrl();
    const site = await serve(ca, 'ocsp');
    expect(await site.logIn(signer)).toBe('OCSP_UNAVAILABLE');
    expect(site.lastRefusal.msg).toContain('does not know it');
    await ca.record('-valid', signer);
    await eventually(async () => (await site.logIn(signer)) === 'in');
    await ca.record('-revoke', signer);
    await eventually(async () => (await site.logIn(signer)) === 'CERTIFICATE_REVOKED');
    expect(await (await fetch(site.adminUrl)).text()).toContain('CN=signer: revoked');
  },
);

test('an OCSP response is not trusted if the CA did not authorise the responder’s certificate', async () => {
  const ca = await opensslCa('customer');
  const signer = ca.signerWithoutCrl();
  const site = await serve(ca, 'ocsp');
  await ca.record('-valid', signer);
  expect(await site.logIn(signer)).toBe('OCSP_UNAVAILABLE');
  expect(site.lastRefusal.msg).toContain('OCSPSigning');
});

test('OpenSSL’s CRL of 200,000 entries, in PEM, revokes one signer while another logs in', async () => {
  const ca = await opensslCa('root');
  const good = ca.newSigner();
  const bad = ca.newSigner();
  const site = await serve(ca, 'crl');
  await ca.record('-valid', good);
  expect(await site.logIn(bad)).toBe('in');
  const line = (_, at) =>
    `R\t400101000000Z\t200101000000Z,superseded\t${(0x10000000 + at).toString(16).toUpperCase()}\tunknown\t/CN=${at}\n`;
  await ca.record('-revoke', bad, Array.from({ length: 199_999 }, line).join(''));
  const goodSignerOutcomes = new Set();
  await eventually(
    async () => goodSignerOutcomes.add(await site.logIn(good)) && (await site.logIn(bad)) === 'CERTIFICATE_REVOKED',
  );
  expect([...goodSignerOutcomes.add(await site.logIn(good))]).toEqual(['in']);
  expect(await (await fetch(site.adminUrl)).text()).toContain('200000 entries');
});
