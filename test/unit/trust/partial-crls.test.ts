import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { describe, expect, test } from 'vitest';
import { inspectCertificates } from '../../../src/library/inspect/certificates.js';
import { extension } from '../../../src/security/x509/generate.js';
import { crlAt, crlNumber } from '../../support/certificate-authority.js';
import { signet } from '../../support/command.js';
import { crl, crlFile, DAY, issue, issueCa, pems } from '../../support/keys.js';
import { MockIdp } from '../../support/mock-peers.js';
import { filePeer, Site, sp } from '../../support/site.js';

const root = issueCa('root');
const stranger = issueCa('stranger');
const ca = issueCa('ca', { issuer: root });
const leaf = issue('leaf', { issuer: ca });
const complete = [crl(root), crl(ca)];

const DELTA = [extension(x509.id_ce_deltaCRLIndicator, true, new x509.BaseCRLNumber(1))];
const scoped = (scope) => [
  extension(x509.id_ce_issuingDistributionPoint, true, new x509.IssuingDistributionPoint(scope)),
];
const because = (reason) => [extension(x509.id_ce_cRLReasons, false, new x509.CRLReason(x509.CRLReasons[reason]))];
const caName = new x509.GeneralName({
  directoryName: AsnConvert.parse(ca.certificate.der, x509.Certificate).tbsCertificate.subject,
});
const OF_CA = [extension(x509.id_ce_certificateIssuer, true, new x509.CertificateIssuer([caName]))];

async function judge(crls, anchor = root) {
  const options = { anchors: [anchor.certificate], crls, legacy: [], now: Date.now() };
  const { problems, warnings } = await inspectCertificates(Buffer.from(pems(leaf, ca)), options);
  return [...problems, ...warnings].map(({ code }) => code);
}

test.each([
  ['a delta CRL', ca, { extensions: DELTA }],
  ['one with an unknown critical extension', ca, { extensions: [extension('1.2.3.4', true, new x509.CRLNumber(1))] }],
  ['an expired one', ca, { thisUpdate: Date.now() - 3 * DAY, nextUpdate: Date.now() - 2 * DAY }],
  ['one from the future', ca, { thisUpdate: Date.now() + DAY / 2 }],
])('%s, beside a complete CRL, is reported, and what it lists is refused', async (_, issuer, options) => {
  expect(await judge([...complete, crl(issuer, options)])).toEqual(['CRL_UNUSABLE']);
  expect(await judge([...complete, crl(issuer, { ...options, revoked: [leaf] })])).toEqual([
    'CERTIFICATE_REVOKED',
    'CRL_UNUSABLE',
  ]);
});

test.each([
  [
    'one for some reasons',
    ca,
    { extensions: scoped({ onlySomeReasons: new x509.Reason(x509.ReasonFlags.keyCompromise) }) },
  ],
  ['an indirect one', stranger, { extensions: scoped({ indirectCRL: true }), entryExtensions: OF_CA }],
])('%s refuses what it lists, and does not clear a certificate by itself', async (_, issuer, options) => {
  expect(await judge([...complete, crl(issuer, options)])).toEqual([]);
  expect(await judge([...complete, crl(issuer, { ...options, revoked: [leaf] })])).toEqual(['CERTIFICATE_REVOKED']);
  expect(await judge([crl(root), crl(issuer, options)])).toEqual(['CRL_UNAVAILABLE']);
});

test('a delta CRL alone clears nothing', async () => {
  expect(await judge([crl(root), crl(ca, { extensions: DELTA })])).toEqual(['CRL_UNAVAILABLE', 'CRL_UNUSABLE']);
});

test('a signer cannot disarm a CRL by leaving out the certificate that verifies it', async () => {
  expect(await judge([...complete, crl(ca, { signer: stranger, revoked: [leaf] })])).toEqual(['CERTIFICATE_REVOKED']);
});

test('an anchor and a pre-trusted certificate are refused when a CRL lists them', async () => {
  expect(await judge([crl(root, { revoked: [ca] }), crl(ca)], ca)).toEqual(['CERTIFICATE_REVOKED']);
  expect(await judge([crl(ca, { revoked: [leaf] })], leaf)).toEqual(['CERTIFICATE_REVOKED']);
  expect(await judge([crl(root)], leaf)).toEqual([]);
});

test('a hold lasts as long as its CRL, whatever a later one says, and removeFromCRL is no listing', async () => {
  const onHold = (nextUpdate) =>
    crl(ca, {
      revoked: [leaf],
      entryExtensions: because('certificateHold'),
      thisUpdate: Date.now() - 3 * DAY,
      nextUpdate,
    });
  expect(await judge([...complete, onHold(Date.now() - 2 * DAY)])).toEqual(['CRL_UNUSABLE']);
  expect(await judge([crl(root), onHold(Date.now() + DAY), crl(ca, { signer: stranger })])).toEqual([
    'CERTIFICATE_REVOKED',
  ]);
  const removal = crl(ca, { extensions: DELTA, revoked: [leaf], entryExtensions: because('removeFromCRL') });
  expect(await judge([...complete, removal])).toEqual(['CRL_UNUSABLE']);
});

test.each([
  ['has no nextUpdate', { nextUpdate: null }],
  ['covers only attribute certificates', { extensions: scoped({ onlyContainsAttributeCerts: true }) }],
  ['names an entry’s issuer, and is not indirect', { revoked: [stranger], entryExtensions: OF_CA }],
  [
    'has an unknown critical extension on another’s entry',
    { revoked: [stranger], entryExtensions: [extension('1.2.3.4', true, new x509.CRLNumber(1))] },
  ],
])('a CRL that %s clears nothing', async (_, options) => {
  expect(await judge([crl(root), crl(ca, options)])).toEqual(['CRL_UNAVAILABLE', 'CRL_UNUSABLE']);
});

test('removeFromCRL in a complete CRL is a revocation, and a CRL that repeats an extension is not read', async () => {
  const removal = crl(ca, { revoked: [leaf], entryExtensions: because('removeFromCRL') });
  expect(await judge([crl(root), removal])).toEqual(['CERTIFICATE_REVOKED']);
  expect(() => crl(ca, { extensions: [crlNumber(1), crlNumber(2)] })).toThrow('repeats an extension');
  expect(() => crl(ca, { extensions: [crlNumber(-1)] })).toThrow('out of range');
});

describe('a delta CRL', () => {
  const LAPSED = { thisUpdate: Date.now() - 3 * DAY, nextUpdate: Date.now() - 2 * DAY };
  const HOLD = { revoked: [leaf], entryExtensions: because('certificateHold') };
  const REMOVAL = { revoked: [leaf], entryExtensions: because('removeFromCRL') };
  const base = (options, more = [crlAt('http://ca.invalid/delta', x509.id_ce_freshestCRL)]) =>
    crl(ca, { extensions: [crlNumber(5), ...more], ...options });
  const delta = ({ on = 5, number = 6, more = [], ...options } = {}) =>
    crl(ca, {
      extensions: [
        crlNumber(number),
        extension(x509.id_ce_deltaCRLIndicator, true, new x509.BaseCRLNumber(on)),
        ...more,
      ],
      ...options,
    });
  const refusalBy = async (...crls) => (await judge([crl(root), ...crls])).find((code) => code !== 'CRL_UNUSABLE');

  test('lifts a hold, and renews a lapsed CRL that announces it', async () => {
    expect(await judge([crl(root), base(HOLD), delta(REMOVAL)])).toEqual([]);
    expect(await judge([crl(root), base(LAPSED), delta()])).toEqual([]);
    expect(await refusalBy(base(LAPSED, []), delta())).toBe('CRL_UNAVAILABLE');
    expect(await refusalBy(base({ ...LAPSED, ...HOLD }), delta())).toBe('CRL_UNAVAILABLE');
  });

  test.each([
    ['is forged', { signer: stranger }],
    ['has lapsed', LAPSED],
    ['is from the future', { thisUpdate: Date.now() + DAY / 2 }],
    ['has another scope', { more: scoped({ onlyContainsUserCerts: true }) }],
    ['builds on a later CRL', { on: 6, number: 7 }],
    ['is no newer than the CRL', { on: 4, number: 5 }],
  ])('that %s does neither', async (_, options) => {
    expect(await refusalBy(base(HOLD), delta({ ...REMOVAL, ...options }))).toBe('CERTIFICATE_REVOKED');
    expect(await refusalBy(base(LAPSED), delta(options))).toBe('CRL_UNAVAILABLE');
  });

  test('counts only if it is the newest, by its number', async () => {
    const earlier = delta({ ...REMOVAL, thisUpdate: Date.now() - 1000 });
    const later = delta({ number: 7 });
    expect(await refusalBy(base(HOLD), earlier, later)).toBe('CERTIFICATE_REVOKED');
    expect(await refusalBy(base(HOLD), later, earlier)).toBe('CERTIFICATE_REVOKED');
  });

  test('of another scope does not outdate the CRL', async () => {
    const other = delta({ on: 8, number: 9, more: scoped({ onlyContainsCACerts: true }) });
    expect(await refusalBy(base(), other)).toBeUndefined();
  });
});

test('check names a CRL that it cannot use, and refuses a file with a damaged one', async () => {
  const peer = new MockIdp('idp');
  const pem = (der) => `-----BEGIN X509 CRL-----\n${der.toString('base64')}\n-----END X509 CRL-----\n`;
  const check = async (content) => {
    const objects = [
      sp({ peerSamlMetadataIds: ['idp'], certPathValidationEnabled: true }),
      filePeer('idp', { crlFiles: ['all.crl'] }),
    ];
    const { folder } = await Site.create(objects, {
      files: { ...peer.files(), 'all.crl': pem(crlFile(ca)) + content },
    });
    return (await signet(['check', '--json', '--config', folder.root])).json();
  };
  const delta = pem(crlFile(ca, { extensions: DELTA }));
  expect((await check(delta)).warnings).toMatchObject([
    { code: 'CRL_UNUSABLE', property: 'crlFiles[0]', message: expect.stringContaining('delta') },
  ]);
  expect((await check(delta.slice(0, 100))).problems).toMatchObject([{ code: 'CRL_MALFORMED' }]);
});
