import { readdirSync, statSync } from 'node:fs';
import { OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { expect, test } from 'vitest';
import { sequenceOf } from '../../../src/security/x509/der.js';
import { extension } from '../../../src/security/x509/generate.js';
import { crlAt, crlNumber, largeCrlFile, repository } from '../../support/certificate-authority.js';
import { MAIN, run, signet } from '../../support/command.js';
import { caExtensions, crlFile, DAY, issueCa } from '../../support/keys.js';
import { eventually } from '../../support/net.js';
import { signerBelow, siteTrusting } from '../../support/revocation.js';
import { idpAndSp, Site } from '../../support/site.js';

const root = issueCa('root');
const impostorRoot = issueCa('root');
const numberedCrl = (number, options = {}, issuer = root) =>
  crlFile(issuer, { extensions: [crlNumber(number)], ...options });

const deltaCrl = (base, revoked, number = base + 1) =>
  crlFile(root, {
    revoked,
    extensions: [crlNumber(number), extension(x509.id_ce_deltaCRLIndicator, true, new x509.BaseCRLNumber(base))],
  });

/** Creates a signer with a CRL distribution point. `by` selects whether the site uses that URL or crlUrls. */
async function setUp({ by = 'revocation', server = {}, settings = {} } = {}) {
  const ca = await repository();
  const signer = signerBelow(root, [crlAt(ca.urlOf('crl'))]);
  ca.at.crl = numberedCrl(5);
  const revocationSettings = by === 'crlUrls' ? { crlUrls: [ca.urlOf('crl')] } : { revocation: 'crl' };
  return { ca, signer, site: await siteTrusting([root], { ...revocationSettings, ...settings }, { server }) };
}

test.each(['crlUrls', 'revocation'])('with %s, the built server picks up a revocation without a reload', async (by) => {
  const { ca, signer, site } = await setUp({ by, settings: { refreshSeconds: 1 } });
  await site.spawn();
  expect(await site.logIn(signer)).toBe('in');
  ca.at.crl = numberedCrl(6, { revoked: [signer] });
  await eventually(async () => (await site.logIn(signer)) === 'CERTIFICATE_REVOKED');
  expect([await site.logIn(signerBelow(root, [crlAt(ca.urlOf('crl'))])), await site.bystanderLogsIn()]).toEqual([
    'in',
    'in',
  ]);
});

test('crlUrls are fetched before any login, again well before nextUpdate, and never by a login', async () => {
  const { ca, signer, site } = await setUp({ by: 'crlUrls' });
  const nextUpdate = Date.now() + 600_000;
  ca.at.crl = numberedCrl(5, { nextUpdate });
  await site.start();
  const nextFetchAt = await eventually(() => site.watches()[0].nextFetchAt);
  expect(nextFetchAt).toBeLessThan(nextUpdate - 240_000);
  expect([await site.logIn(signer), await site.logIn(signer), ca.asked]).toEqual(['in', 'in', ['crl']]);
});

test('in an outage the cached CRL is used until it expires, and then only that peer is refused', async () => {
  const { ca, signer, site } = await setUp();
  await site.start();
  expect(await site.logIn(signer)).toBe('in');
  delete ca.at.crl;
  expect(await site.fetchAgain()).toContain('HTTP 500');
  expect(await site.logIn(signer)).toBe('in');
  site.clockOffset = DAY + 5000;
  expect([await site.logIn(signer), await site.bystanderLogsIn()]).toEqual(['CRL_UNAVAILABLE', 'in']);
  expect(site.lastRefusal.msg).toMatch(/"CN=signer".* expired at .*HTTP 500/);
  ca.at.crl = numberedCrl(6, { nextUpdate: Date.now() + 3 * DAY });
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('in');
});

const onlyCaCertsScope = extension(
  x509.id_ce_issuingDistributionPoint,
  true,
  new x509.IssuingDistributionPoint({ onlyContainsCACerts: true }),
);

test.each([
  ['a lower CRL number', () => numberedCrl(5, { thisUpdate: Date.now() - 1000 }), /older/],
  ['an earlier thisUpdate and no CRL number', () => crlFile(root, { thisUpdate: Date.now() - 2 * DAY }), /older/],
  ['a signature by another key', () => numberedCrl(7, { signer: impostorRoot }), /signature/],
  ['a nextUpdate in the past', () => numberedCrl(7, { nextUpdate: Date.now() - 2000 }), /expired/],
  ['a thisUpdate in the future', () => numberedCrl(7, { thisUpdate: Date.now() + DAY / 2 }), /future/],
  ['another scope', () => numberedCrl(7, { extensions: [crlNumber(7), onlyCaCertsScope] }), /other certificates/],
  ['another issuer', () => numberedCrl(7, {}, issueCa('other')), /other certificates/],
  ['content that is not a CRL', () => Buffer.from('<html>'), /CRL/],
])('a downloaded CRL with %s does not undo a revocation', async (_, answer, reason) => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = numberedCrl(6, { revoked: [signer] });
  await site.start();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
  ca.at.crl = answer();
  expect(await site.fetchAgain()).toMatch(reason);
  expect([await site.logIn(signer), await site.logIn(signerBelow(root, [crlAt(ca.urlOf('crl'))]))]).toEqual([
    'CERTIFICATE_REVOKED',
    'in',
  ]);
});

test.each(['crlUrls', 'revocation'])(
  'with %s, a forged CRL neither shows a certificate to be unrevoked nor revokes it',
  async (by) => {
    const { ca, signer, site } = await setUp({ by });
    ca.at.crl = numberedCrl(9, { signer: impostorRoot });
    await site.start();
    expect(await site.logIn(signer)).toBe('CRL_UNAVAILABLE');
    ca.at.crl = numberedCrl(5);
    await site.fetchAgain();
    ca.at.crl = numberedCrl(9, { signer: impostorRoot, revoked: [signer] });
    await site.fetchAgain();
    expect(await site.logIn(signer)).toBe('in');
  },
);

test.each(['the anchor', 'a CA that only the message brings'])(
  'the CRL of %s is cached on disk and survives a restart, an outage and an older CRL',
  async (kind) => {
    const ca = await repository();
    const intermediate = issueCa('below', { issuer: root, extensions: [...caExtensions(), crlAt(ca.urlOf('root'))] });
    const issuer = kind === 'the anchor' ? root : intermediate;
    const [good, bad] = [1, 2].map(() => signerBelow(issuer, [crlAt(ca.urlOf('crl'))]));
    Object.assign(ca.at, { root: numberedCrl(1), crl: numberedCrl(6, { revoked: [bad] }, issuer) });
    const site = await siteTrusting([root], { revocation: 'crl' }, { server: { metadataCacheDirectory: 'cache' } });
    await site.start();
    expect(await site.logIn(good)).toBe('in');
    const copies = () =>
      readdirSync(site.folder.path('cache')).filter(
        (name) => !name.endsWith('.tmp') && statSync(site.folder.path(`cache/${name}`)).size > 0,
      );
    await eventually(() => copies().length >= ca.asked.length);
    for (const answer of [undefined, numberedCrl(5, {}, issuer)]) {
      await site.stop();
      ca.at.crl = answer;
      await site.start();
      expect([await site.logIn(bad), await site.logIn(good)]).toEqual(['CERTIFICATE_REVOKED', 'in']);
    }
  },
);

test('a delta CRL is fetched from the certificate’s freshestCRL URL, and its revocations apply', async () => {
  const { ca, site } = await setUp();
  const signer = signerBelow(root, [crlAt(ca.urlOf('crl')), crlAt(ca.urlOf('delta'), x509.id_ce_freshestCRL)]);
  ca.at.delta = deltaCrl(5, []);
  await site.start();
  expect(await site.logIn(signer)).toBe('in');
  ca.at.delta = deltaCrl(5, [signer], 7);
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

const crlNamingDelta = (url, more = {}) =>
  numberedCrl(5, { extensions: [crlNumber(5), crlAt(url, x509.id_ce_freshestCRL)], ...more });

test.each(['crlUrls', 'revocation'])(
  'with %s, a delta CRL that is named only by its complete CRL is fetched, and its revocations apply',
  async (by) => {
    const { ca, signer, site } = await setUp({ by });
    Object.assign(ca.at, { crl: crlNamingDelta(ca.urlOf('delta')), delta: deltaCrl(5, [signer]) });
    await site.spawn();
    const other = signerBelow(root, [crlAt(ca.urlOf('crl'))]);
    expect([await site.logIn(signer), await site.logIn(other)]).toEqual(['CERTIFICATE_REVOKED', 'in']);
  },
);

test.each(['the complete CRL', 'the certificate'])('a delta CRL that %s names must be current', async (namedBy) => {
  const { ca, site } = await setUp();
  const delta = namedBy === 'the certificate' ? [crlAt(ca.urlOf('delta'), x509.id_ce_freshestCRL)] : [];
  const signer = signerBelow(root, [crlAt(ca.urlOf('crl')), ...delta]);
  if (delta.length === 0) ca.at.crl = crlNamingDelta(ca.urlOf('delta'));
  await site.start();
  expect([await site.logIn(signer), site.lastRefusal.msg]).toEqual([
    'CRL_UNAVAILABLE',
    expect.stringMatching(/delta CRL.*HTTP 500/),
  ]);
  // Active Directory Certificate Services gives a complete CRL and a delta CRL the same number.
  ca.at.delta = deltaCrl(4, [], 5);
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('in');
});

test('a delta CRL URL in a forged CRL is not fetched', async () => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = crlNamingDelta(ca.urlOf('delta'), { signer: impostorRoot });
  await site.start();
  expect([await site.logIn(signer), ca.asked.includes('delta')]).toEqual(['CRL_UNAVAILABLE', false]);
});

test('signet check warns of a CRL file whose delta CRL is not supplied', async () => {
  const files = { 'ca.crl': crlNamingDelta('http://ca.invalid/delta') };
  const site = await siteTrusting([root], { crlFiles: ['ca.crl'] }, { files });
  expect((await site.command('check')).stdout).toContain('names a delta CRL that is not supplied');
});

test.each([
  ['can be fetched', true, 'in'],
  ['cannot', false, 'CRL_UNAVAILABLE'],
])(
  'a delta CRL based on a newer complete CRL, which %s, does not undo a revocation',
  async (_, isUp, unrevokedOutcome) => {
    const { ca, site } = await setUp();
    const [good, bad] = [1, 2].map(() =>
      signerBelow(root, [crlAt(ca.urlOf('crl')), crlAt(ca.urlOf('delta'), x509.id_ce_freshestCRL)]),
    );
    ca.at.delta = deltaCrl(5, [bad]);
    await site.start();
    expect(await site.logIn(bad)).toBe('CERTIFICATE_REVOKED');
    Object.assign(ca.at, { crl: isUp && numberedCrl(7, { revoked: [bad] }), delta: deltaCrl(7, []) });
    if (!isUp) delete ca.at.crl;
    await site.fetchAgain('delta');
    expect([(await site.logIn(bad)) === 'in', await site.logIn(good)]).toEqual([false, unrevokedOutcome]);
  },
);

test('of the CRLs that are fetched before their issuer’s certificate is known, the newest validly signed one is used', async () => {
  const { ca } = await setUp();
  const intermediate = issueCa('below', { issuer: root });
  const good = signerBelow(intermediate);
  const bad = signerBelow(intermediate);
  for (const crlVersions of [
    [numberedCrl(6, { revoked: [bad] }, intermediate), numberedCrl(5, {}, intermediate)],
    [numberedCrl(9, { signer: impostorRoot }, intermediate), numberedCrl(6, { revoked: [bad] }, intermediate)],
  ]) {
    ca.at.below = crlVersions[0];
    const site = await (await siteTrusting([root], { crlUrls: [ca.urlOf('crl'), ca.urlOf('below')] })).start();
    await site.fetchAgain();
    ca.at.below = crlVersions[1];
    await site.fetchAgain();
    expect([await site.logIn(good), await site.logIn(bad)]).toEqual(['in', 'CERTIFICATE_REVOKED']);
  }
});

const sequenceOfNulls = (bytes) => sequenceOf([Buffer.alloc(bytes, Buffer.of(5, 0))]);
const largeExtension = extension('1.2.3', false, new OctetString(Buffer.alloc(70_000)));

test.each([
  ['millions of ASN.1 elements', () => sequenceOfNulls(8e6), /too many parts/],
  ['a huge header', () => numberedCrl(5, { extensions: [largeExtension] }), /header is too large/],
  [
    'a huge entry',
    () => numberedCrl(5, { revoked: [impostorRoot], entryExtensions: [largeExtension] }),
    /entry is too large/,
  ],
  [
    'many PEM blocks',
    () => Buffer.from('-----BEGIN X509 CRL-----\nMAA=\n-----END X509 CRL-----\n'.repeat(2)),
    /only one/,
  ],
  [
    'one serial number repeated many times',
    (signer) => numberedCrl(5, { revoked: Array(17).fill(signer) }),
    /too often/,
  ],
])('a CRL with %s is refused, and the log gives the reason', async (_, answer, reason) => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = answer(signer);
  await site.start();
  expect([await site.logIn(signer), site.lastRefusal.msg]).toEqual([
    expect.stringMatching(/^CRL_/),
    expect.stringMatching(reason),
  ]);
});

test('no CRL URL is fetched from a certificate that has no valid path, fails signerSubjects, or is below a revoked CA', async () => {
  const { ca, site } = await setUp({ settings: { signerSubjects: ['CN=signer'] } });
  const forbiddenCrlPoint = [crlAt(ca.urlOf('bait'))];
  const revoked = issueCa('revoked', { issuer: root, extensions: [...caExtensions(), crlAt(ca.urlOf('crl'))] });
  const expired = issueCa('expired', {
    issuer: root,
    notAfter: Date.now() - 1000,
    extensions: [...caExtensions(), ...forbiddenCrlPoint],
  });
  ca.at.crl = numberedCrl(5, { revoked: [revoked] });
  await site.start();
  const codes = [];
  for (const signer of [
    signerBelow(impostorRoot, forbiddenCrlPoint),
    signerBelow(expired, forbiddenCrlPoint),
    signerBelow(root, forbiddenCrlPoint, 'other'),
    signerBelow(revoked, forbiddenCrlPoint),
  ])
    codes.push(await site.logIn(signer));
  expect([codes, ca.asked]).toEqual([
    ['CERTIFICATE_SIGNATURE_INVALID', 'CERTIFICATE_EXPIRED', 'SIGNER_SUBJECT_MISMATCH', 'CERTIFICATE_REVOKED'],
    ['crl'],
  ]);
});

test.each([
  ['is too large', (response) => response.end(Buffer.alloc(5000)), /limits\.crlBytes/],
  ['never ends', (response) => response.write('x'), /limits\.revocationSeconds/],
  ['redirects', (response) => response.writeHead(302, { location: '/elsewhere' }).end(), /HTTP 302/],
])('a CRL download that %s is aborted, and the login is refused', async (_, handle, reason) => {
  const { ca, signer, site } = await setUp({ server: { limits: { crlBytes: 4096, revocationSeconds: 1 } } });
  Object.assign(ca.at, { crl: handle, elsewhere: numberedCrl(5) });
  await site.start();
  expect([await site.logIn(signer), ca.asked.includes('elsewhere')]).toEqual(['CRL_UNAVAILABLE', false]);
  expect(site.lastRefusal.msg).toMatch(reason);
});

test('a first CRL fetch that hangs does not block other peers', async () => {
  const { ca, signer, site } = await setUp();
  const pendingResponses = [];
  ca.at.crl = (response) => pendingResponses.push(response);
  await site.start();
  const logins = Promise.all([site.logIn(signer), site.logIn(signer)]);
  await eventually(() => pendingResponses.length);
  expect(await site.bystanderLogsIn()).toBe('in');
  pendingResponses[0].end(numberedCrl(5));
  expect([await logins, pendingResponses.length]).toEqual([['in', 'in'], 1]);
});

test('a certificate without an http CRL distribution point is refused', async () => {
  const { site } = await setUp();
  await site.start();
  expect(await site.logIn(signerBelow(root, [crlAt('file:///etc/passwd')]))).toBe('CRL_UNAVAILABLE');
  expect(site.lastRefusal.msg).toContain('names no http URL');
});

test('limits.revocationAnswers caps the CRL URLs that are refreshed and cached on disk for one peer', async () => {
  const { ca, site } = await setUp({ server: { metadataCacheDirectory: 'cache', limits: { revocationAnswers: 32 } } });
  await site.start();
  for (let at = 0; at < 36; at++) {
    ca.at[at] = ca.at.crl;
    expect(await site.logIn(signerBelow(root, [crlAt(ca.urlOf(at))]))).toBe('in');
  }
  expect(site.watches()).toHaveLength(32);
  await eventually(() => readdirSync(site.folder.path('cache')).length === 32);
});

test('limits.crlBytes caps the total size of one peer’s CRLs', async () => {
  const { ca, site } = await setUp({ server: { limits: { crlBytes: 4096 } } });
  await site.start();
  const outcomes = [];
  for (const at of [1, 2, 3]) {
    ca.at[at] = largeCrlFile(root, 90, [impostorRoot]);
    outcomes.push(await site.logIn(signerBelow(root, [crlAt(ca.urlOf(at))])));
  }
  expect(outcomes).toEqual(['in', 'in', 'CRL_UNAVAILABLE']);
});

test('forged CRLs at one URL do not use up the quota that a genuine CRL at another URL needs', async () => {
  const { ca, signer } = await setUp();
  const settings = { crlUrls: [ca.urlOf('crl'), ca.urlOf('other')] };
  const site = await (await siteTrusting([root], settings, { server: { limits: { crlBytes: 4096 } } })).start();
  for (const number of [9, 8]) {
    ca.at.other = largeCrlFile({ ...root, privateKey: impostorRoot.privateKey }, 90, [impostorRoot], {
      extensions: [crlNumber(number)],
    });
    await site.fetchAgain();
  }
  ca.at.crl = largeCrlFile(root, 90, [signer], { extensions: [crlNumber(6)] });
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

test('a message that expires while its CRL is being fetched is refused', async () => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = (response) => ((site.clockOffset = 600_000), response.end(numberedCrl(5)));
  await site.start();
  expect(await site.logIn(signer)).toBe('SERVER_BUSY');
});

test.each(['crlUrls', 'revocation'])(
  'with %s, a signer listed in the metadata is checked for revocation if its CA is listed too, and refused otherwise',
  async (by) => {
    const { ca, signer } = await setUp();
    const settings = by === 'crlUrls' ? { crlUrls: [ca.urlOf('crl')] } : { revocation: 'crl' };
    const [withCa, withoutCa] = await Promise.all(
      [[signer, root], [signer]].map(async (listed) => (await siteTrusting(listed, settings)).start()),
    );
    await eventually(() => ca.asked.length);
    expect([await withCa.logIn(signer), await withoutCa.logIn(signer)]).toEqual(['in', 'CRL_UNAVAILABLE']);
    expect(withoutCa.logs).toContainEqual(
      expect.objectContaining({ level: 'warn', msg: expect.stringContaining('without a CA above it') }),
    );
    ca.at.crl = numberedCrl(6, { revoked: [signer] });
    await withCa.fetchAgain();
    expect(await withCa.logIn(signer)).toBe('CERTIFICATE_REVOKED');
  },
);

test('a reload keeps the fetched CRLs, and drops those that are no longer configured', async () => {
  const { ca, signer, site } = await setUp();
  await site.start();
  await site.logIn(signer);
  await site.change('SamlMetadata', 'idp', { displayName: 'Renamed' });
  expect([await site.logIn(signer), ca.asked]).toEqual(['in', ['crl']]);
  await site.change('SamlMetadata', 'idp', { revocation: undefined });
  await eventually(() => site.watches().length === 0);
});

test('the console and the metrics show how fresh a CRL is, and signet check reports a CRL URL that fails', async () => {
  const { ca, site } = await setUp({ by: 'crlUrls', settings: { refreshSeconds: 1 } });
  const nextUpdate = Math.floor(Date.now() / 1000) + 5000;
  ca.at.crl = numberedCrl(5, { nextUpdate: nextUpdate * 1000 });
  await site.spawn();
  const admin = async (path) => (await fetch(site.adminUrl + path)).text();
  await eventually(async () => /Revocation.*CN=root: 0 entries.*>current</.test(await admin('/')));
  const metrics = await admin('/metrics');
  expect(metrics).toContain(`signet_revocation_expiry_timestamp_seconds{source="idp",kind="crl"} ${nextUpdate}`);
  expect(Date.now() / 1000 - /signet_revocation_fetched_timestamp_seconds\{.*\} (.*)/.exec(metrics)[1]).toBeLessThan(
    60,
  );
  delete ca.at.crl;
  await eventually(async () => /Revocation.*>stale<.*HTTP 500/s.test(await admin('/')));
  const { status, json } = await signet(['check', '--json', '--config', site.folder.root]);
  expect([status, json().warnings]).toEqual([
    0,
    expect.arrayContaining([expect.objectContaining({ code: 'REVOCATION_FETCH_FAILED', property: 'crlUrls' })]),
  ]);
});

test('logins continue while a CRL of 200,000 entries is loaded, and its last entry then takes effect', async () => {
  const { ca, signer, site } = await setUp({ by: 'crlUrls', settings: { refreshSeconds: 1 } });
  const revokedSigner = signerBelow(root);
  const large = largeCrlFile(root, 200_000, [revokedSigner], { extensions: [crlNumber(6)] });
  await site.spawn();
  expect(await site.logIn(revokedSigner)).toBe('in');
  ca.at.crl = large;
  const outcomesDuringLoad = new Set();
  await eventually(
    async () =>
      outcomesDuringLoad.add(await site.logIn(signer)) && (await site.logIn(revokedSigner)) === 'CERTIFICATE_REVOKED',
  );
  expect([...outcomesDuringLoad.add(await site.logIn(signer))]).toEqual(['in']);
  expect(await (await fetch(site.adminUrl)).text()).toContain('200001 entries');
});

test.each([
  ['crlUrls', ['http://127.0.0.1:1/crl']],
  ['revocation', 'ocsp'],
  ['certificatePolicies', ['1.2.3']],
])('%s without path validation is a configuration error', async (property, value) => {
  const { folder } = await Site.create(idpAndSp({ idpPeer: { [property]: value } }));
  expect((await signet(['check', '--json', '--config', folder.root])).json().problems).toMatchObject([
    { code: 'CONFIG_CONFLICT', property },
  ]);
});

test.each([
  [undefined, []],
  ['ocsp', ['asn1-ocsp', 'federation/revocation']],
])('with revocation set to %s, only these optional modules are loaded: %j', async (revocation, expected) => {
  const { folder } = await Site.create(idpAndSp({ sp: { certPathValidationEnabled: true }, idpPeer: { revocation } }));
  const { status, stderr } = await run(process.execPath, [MAIN, 'check', '--config', folder.root], {
    env: { NODE_DEBUG: 'module,esm' },
  });
  const loaded = ['asn1-ocsp', 'federation/revocation', 'dist/security/hsm', 'pkcs11js'].filter((name) =>
    stderr.includes(name),
  );
  expect([status, loaded]).toEqual([0, expected]);
});

test('an intermediate CA’s CRL is not replaced by an older one once a login has supplied the CA’s certificate', async () => {
  const ca = await repository();
  const intermediate = issueCa('below', { issuer: root });
  const signer = signerBelow(intermediate);
  const revokedSigner = signerBelow(intermediate);
  Object.assign(ca.at, { root: numberedCrl(1), below: numberedCrl(5, { revoked: [revokedSigner] }, intermediate) });
  const site = await (await siteTrusting([root], { crlUrls: [ca.urlOf('root'), ca.urlOf('below')] })).start();
  expect(await site.logIn(signer)).toBe('in');
  ca.at.below = numberedCrl(4, {}, intermediate);
  expect([await site.fetchAgain(), await site.logIn(revokedSigner)]).toEqual([
    expect.stringContaining('older'),
    'CERTIFICATE_REVOKED',
  ]);
});
