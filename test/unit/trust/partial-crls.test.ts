import { AsnConvert } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { describe, expect, test } from 'vitest';
import { CrlEntries } from '../../../src/security/revocation/crl-entries.js';
import { inspectCertificates } from '../../../src/library/inspect/certificates.js';
import { extension } from '../../../src/security/x509/generate.js';
import { crlAt, crlNumber } from '../../support/certificate-authority.js';
import { signet } from '../../support/command.js';
import { crl, crlFile, DAY, issue, issueCa, pems } from '../../support/keys.js';
import { MockIdp } from '../../support/mock-peers.js';
import { filePeer, Site, sp } from '../../support/site.js';

const root = issueCa('root');
const otherCa = issueCa('stranger');
const ca = issueCa('ca', { issuer: root });
const leaf = issue('leaf', { issuer: ca });
const complete = [crl(root), crl(ca)];

const DELTA = [extension(x509.id_ce_deltaCRLIndicator, true, new x509.BaseCRLNumber(1))];
const scoped = (scope) => [
  extension(x509.id_ce_issuingDistributionPoint, true, new x509.IssuingDistributionPoint(scope)),
];
const reasonCode = (reason) => [extension(x509.id_ce_cRLReasons, false, new x509.CRLReason(x509.CRLReasons[reason]))];
const caName = new x509.GeneralName({
  directoryName: AsnConvert.parse(ca.certificate.der, x509.Certificate).tbsCertificate.subject,
});
const ENTRY_ISSUED_BY_CA = [extension(x509.id_ce_certificateIssuer, true, new x509.CertificateIssuer([caName]))];

async function findingCodes(crls, anchor = root) {
  const options = { anchors: [anchor.certificate], crls, legacy: [], now: Date.now() };
  const { problems, warnings } = await inspectCertificates(Buffer.from(pems(leaf, ca)), options);
  return [...problems, ...warnings].map(({ code }) => code);
}

test.each([
  ['a delta CRL', ca, { extensions: DELTA }],
  ['one with an unknown critical extension', ca, { extensions: [extension('1.2.3.4', true, new x509.CRLNumber(1))] }],
  ['an expired one', ca, { thisUpdate: Date.now() - 3 * DAY, nextUpdate: Date.now() - 2 * DAY }],
  ['one with a thisUpdate in the future', ca, { thisUpdate: Date.now() + DAY / 2 }],
])(
  'beside a complete CRL, an unusable CRL (%s) is reported, and a certificate that it lists is refused',
  async (_, issuer, options) => {
    expect(await findingCodes([...complete, crl(issuer, options)])).toEqual(['CRL_UNUSABLE']);
    expect(await findingCodes([...complete, crl(issuer, { ...options, revoked: [leaf] })])).toEqual([
      'CERTIFICATE_REVOKED',
      'CRL_UNUSABLE',
    ]);
  },
);

test.each([
  [
    'one with onlySomeReasons',
    ca,
    { extensions: scoped({ onlySomeReasons: new x509.Reason(x509.ReasonFlags.keyCompromise) }) },
  ],
  ['an indirect CRL', otherCa, { extensions: scoped({ indirectCRL: true }), entryExtensions: ENTRY_ISSUED_BY_CA }],
])(
  'a partial CRL (%s) revokes what it lists, but cannot by itself show that a certificate is unrevoked',
  async (_, issuer, options) => {
    expect(await findingCodes([...complete, crl(issuer, options)])).toEqual([]);
    expect(await findingCodes([...complete, crl(issuer, { ...options, revoked: [leaf] })])).toEqual([
      'CERTIFICATE_REVOKED',
    ]);
    expect(await findingCodes([crl(root), crl(issuer, options)])).toEqual(['CRL_UNAVAILABLE']);
  },
);

test('a delta CRL alone cannot show that a certificate is unrevoked', async () => {
  expect(await findingCodes([crl(root), crl(ca, { extensions: DELTA })])).toEqual(['CRL_UNAVAILABLE', 'CRL_UNUSABLE']);
});

test('a signer cannot evade a CRL by omitting the certificate that verifies the CRL', async () => {
  expect(await findingCodes([...complete, crl(ca, { signer: otherCa, revoked: [leaf] })])).toEqual([
    'CERTIFICATE_REVOKED',
  ]);
});

test('an anchor and a pre-trusted certificate are refused when a CRL lists them', async () => {
  expect(await findingCodes([crl(root, { revoked: [ca] }), crl(ca)], ca)).toEqual(['CERTIFICATE_REVOKED']);
  expect(await findingCodes([crl(ca, { revoked: [leaf] })], leaf)).toEqual(['CERTIFICATE_REVOKED']);
  expect(await findingCodes([crl(root)], leaf)).toEqual([]);
});

test('a certificateHold applies until its CRL expires, whatever a later CRL says, and removeFromCRL in a delta CRL does not revoke', async () => {
  const onHold = (nextUpdate) =>
    crl(ca, {
      revoked: [leaf],
      entryExtensions: reasonCode('certificateHold'),
      thisUpdate: Date.now() - 3 * DAY,
      nextUpdate,
    });
  expect(await findingCodes([...complete, onHold(Date.now() - 2 * DAY)])).toEqual(['CRL_UNUSABLE']);
  expect(await findingCodes([crl(root), onHold(Date.now() + DAY), crl(ca, { signer: otherCa })])).toEqual([
    'CERTIFICATE_REVOKED',
  ]);
  const removal = crl(ca, { extensions: DELTA, revoked: [leaf], entryExtensions: reasonCode('removeFromCRL') });
  expect(await findingCodes([...complete, removal])).toEqual(['CRL_UNUSABLE']);
});

test.each([
  ['has no nextUpdate', { nextUpdate: null }],
  ['covers only attribute certificates', { extensions: scoped({ onlyContainsAttributeCerts: true }) }],
  [
    'has a certificateIssuer entry extension but is not an indirect CRL',
    { revoked: [otherCa], entryExtensions: ENTRY_ISSUED_BY_CA },
  ],
  [
    'has an unknown critical extension on another certificate’s entry',
    { revoked: [otherCa], entryExtensions: [extension('1.2.3.4', true, new x509.CRLNumber(1))] },
  ],
])('a CRL that %s cannot show that a certificate is unrevoked', async (_, options) => {
  expect(await findingCodes([crl(root), crl(ca, options)])).toEqual(['CRL_UNAVAILABLE', 'CRL_UNUSABLE']);
});

test('removeFromCRL in a complete CRL is a revocation, and a CRL with a repeated extension or a negative number is refused', async () => {
  const removal = crl(ca, { revoked: [leaf], entryExtensions: reasonCode('removeFromCRL') });
  expect(await findingCodes([crl(root), removal])).toEqual(['CERTIFICATE_REVOKED']);
  expect(() => crl(ca, { extensions: [crlNumber(1), crlNumber(2)] })).toThrow('repeats an extension');
  expect(() => crl(ca, { extensions: [crlNumber(-1)] })).toThrow('out of range');
});

describe('a delta CRL', () => {
  const EXPIRED = { thisUpdate: Date.now() - 3 * DAY, nextUpdate: Date.now() - 2 * DAY };
  const HOLD = { revoked: [leaf], entryExtensions: reasonCode('certificateHold') };
  const REMOVAL = { revoked: [leaf], entryExtensions: reasonCode('removeFromCRL') };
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
  const errorCodeWith = async (...crls) =>
    (await findingCodes([crl(root), ...crls])).find((code) => code !== 'CRL_UNUSABLE');

  test('lifts a certificateHold, and extends an expired complete CRL that names it in freshestCRL', async () => {
    expect(await findingCodes([crl(root), base(HOLD), delta(REMOVAL)])).toEqual([]);
    expect(await findingCodes([crl(root), base(EXPIRED), delta()])).toEqual([]);
    expect(await errorCodeWith(base(EXPIRED, []), delta())).toBe('CRL_UNAVAILABLE');
    expect(await errorCodeWith(base({ ...EXPIRED, ...HOLD }), delta())).toBe('CRL_UNAVAILABLE');
  });

  test.each([
    ['is forged', { signer: otherCa }],
    ['has expired', EXPIRED],
    ['has a thisUpdate in the future', { thisUpdate: Date.now() + DAY / 2 }],
    ['has another scope', { more: scoped({ onlyContainsUserCerts: true }) }],
    ['is based on a later complete CRL', { on: 6, number: 7 }],
    ['is no newer than the complete CRL', { on: 4, number: 5 }],
  ])('that %s neither lifts a certificateHold nor extends an expired CRL', async (_, options) => {
    expect(await errorCodeWith(base(HOLD), delta({ ...REMOVAL, ...options }))).toBe('CERTIFICATE_REVOKED');
    expect(await errorCodeWith(base(EXPIRED), delta(options))).toBe('CRL_UNAVAILABLE');
  });

  test('is used only if it has the highest CRL number', async () => {
    const earlier = delta({ ...REMOVAL, thisUpdate: Date.now() - 1000 });
    const later = delta({ number: 7 });
    expect(await errorCodeWith(base(HOLD), earlier, later)).toBe('CERTIFICATE_REVOKED');
    expect(await errorCodeWith(base(HOLD), later, earlier)).toBe('CERTIFICATE_REVOKED');
  });

  test('with another scope does not make the complete CRL outdated', async () => {
    const other = delta({ on: 8, number: 9, more: scoped({ onlyContainsCACerts: true }) });
    expect(await errorCodeWith(base(), other)).toBeUndefined();
  });
});

test('signet check warns of a CRL that it cannot use, and refuses a file that contains a malformed CRL', async () => {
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

test('a revoked certificate is found after many entries that have an empty serial number and date', () => {
  const { certificate } = issue('revoked');
  const serial = Buffer.from(certificate.details.serialNumber, 'hex');
  const emptyEntries = Buffer.from('300402001700'.repeat(100), 'hex');
  const bytes = Buffer.concat([emptyEntries, Buffer.of(0x30, serial.length + 4, 2, serial.length, ...serial, 0x17, 0)]);
  const entries = new CrlEntries(bytes, { tag: 0x30, start: 0, content: 0, end: bytes.length });
  Array.from(entries.index());
  expect(entries.statusOf(certificate, certificate.details.issuer)).toBe('revoked');
});
