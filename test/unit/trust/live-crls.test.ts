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
const stranger = issueCa('root');
const numbered = (number, options = {}, issuer = root) =>
  crlFile(issuer, { extensions: [crlNumber(number)], ...options });

const deltaOn = (base, revoked, number = base + 1) =>
  crlFile(root, {
    revoked,
    extensions: [crlNumber(number), extension(x509.id_ce_deltaCRLIndicator, true, new x509.BaseCRLNumber(base))],
  });

/** The signer names its CRL, and the site takes it from there or from crlUrls. */
async function setUp({ by = 'revocation', server = {}, settings = {} } = {}) {
  const ca = await repository();
  const signer = signerBelow(root, [crlAt(ca.urlOf('crl'))]);
  ca.at.crl = numbered(5);
  const own = by === 'crlUrls' ? { crlUrls: [ca.urlOf('crl')] } : { revocation: 'crl' };
  return { ca, signer, site: await siteTrusting([root], { ...own, ...settings }, { server }) };
}

test.each(['crlUrls', 'revocation'])('with %s, the built server takes up a revocation by itself', async (by) => {
  const { ca, signer, site } = await setUp({ by, settings: { refreshSeconds: 1 } });
  await site.spawn();
  expect(await site.logIn(signer)).toBe('in');
  ca.at.crl = numbered(6, { revoked: [signer] });
  await eventually(async () => (await site.logIn(signer)) === 'CERTIFICATE_REVOKED');
  expect([await site.logIn(signerBelow(root, [crlAt(ca.urlOf('crl'))])), await site.bystanderLogsIn()]).toEqual([
    'in',
    'in',
  ]);
});

test('crlUrls are fetched before any login, again well before nextUpdate, and never by a login', async () => {
  const { ca, signer, site } = await setUp({ by: 'crlUrls' });
  const nextUpdate = Date.now() + 600_000;
  ca.at.crl = numbered(5, { nextUpdate });
  await site.start();
  const nextFetchAt = await eventually(() => site.watches()[0].nextFetchAt);
  expect(nextFetchAt).toBeLessThan(nextUpdate - 240_000);
  expect([await site.logIn(signer), await site.logIn(signer), ca.asked]).toEqual(['in', 'in', ['crl']]);
});

test('in an outage the last CRL serves until it expires, and then that peer alone is refused', async () => {
  const { ca, signer, site } = await setUp();
  await site.start();
  expect(await site.logIn(signer)).toBe('in');
  delete ca.at.crl;
  expect(await site.fetchAgain()).toContain('HTTP 500');
  expect(await site.logIn(signer)).toBe('in');
  site.clockOffset = DAY + 5000;
  expect([await site.logIn(signer), await site.bystanderLogsIn()]).toEqual(['CRL_UNAVAILABLE', 'in']);
  expect(site.lastRefusal.msg).toMatch(/"CN=signer".* expired at .*HTTP 500/);
  ca.at.crl = numbered(6, { nextUpdate: Date.now() + 3 * DAY });
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('in');
});

const scoped = extension(
  x509.id_ce_issuingDistributionPoint,
  true,
  new x509.IssuingDistributionPoint({ onlyContainsCACerts: true }),
);

test.each([
  ['a lower number', () => numbered(5, { thisUpdate: Date.now() - 1000 }), /older/],
  ['an earlier date and no number', () => crlFile(root, { thisUpdate: Date.now() - 2 * DAY }), /older/],
  ['another key', () => numbered(7, { signer: stranger }), /signature/],
  ['no life left', () => numbered(7, { nextUpdate: Date.now() - 2000 }), /expired/],
  ['a date in the future', () => numbered(7, { thisUpdate: Date.now() + DAY / 2 }), /future/],
  ['another scope', () => numbered(7, { extensions: [crlNumber(7), scoped] }), /other certificates/],
  ['another issuer', () => numbered(7, {}, issueCa('other')), /other certificates/],
  ['no CRL in it', () => Buffer.from('<html>'), /CRL/],
])('an answer with %s does not undo a revocation', async (_, answer, reason) => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = numbered(6, { revoked: [signer] });
  await site.start();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
  ca.at.crl = answer();
  expect(await site.fetchAgain()).toMatch(reason);
  expect([await site.logIn(signer), await site.logIn(signerBelow(root, [crlAt(ca.urlOf('crl'))]))]).toEqual([
    'CERTIFICATE_REVOKED',
    'in',
  ]);
});

test.each(['crlUrls', 'revocation'])('with %s, a forged CRL neither clears nor revokes', async (by) => {
  const { ca, signer, site } = await setUp({ by });
  ca.at.crl = numbered(9, { signer: stranger });
  await site.start();
  expect(await site.logIn(signer)).toBe('CRL_UNAVAILABLE');
  ca.at.crl = numbered(5);
  await site.fetchAgain();
  ca.at.crl = numbered(9, { signer: stranger, revoked: [signer] });
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('in');
});

test.each(['the anchor', 'a CA that only the message brings'])(
  'the copy on disk of %s outlasts a restart, an outage and an older CRL',
  async (kind) => {
    const ca = await repository();
    const below = issueCa('below', { issuer: root, extensions: [...caExtensions(), crlAt(ca.urlOf('root'))] });
    const issuer = kind === 'the anchor' ? root : below;
    const [good, bad] = [1, 2].map(() => signerBelow(issuer, [crlAt(ca.urlOf('crl'))]));
    Object.assign(ca.at, { root: numbered(1), crl: numbered(6, { revoked: [bad] }, issuer) });
    const site = await siteTrusting([root], { revocation: 'crl' }, { server: { metadataCacheDirectory: 'cache' } });
    await site.start();
    expect(await site.logIn(good)).toBe('in');
    const copies = () =>
      readdirSync(site.folder.path('cache')).filter(
        (name) => !name.endsWith('.tmp') && statSync(site.folder.path(`cache/${name}`)).size > 0,
      );
    await eventually(() => copies().length >= ca.asked.length);
    for (const answer of [undefined, numbered(5, {}, issuer)]) {
      await site.stop();
      ca.at.crl = answer;
      await site.start();
      expect([await site.logIn(bad), await site.logIn(good)]).toEqual(['CERTIFICATE_REVOKED', 'in']);
    }
  },
);

test('a delta CRL is fetched from where the certificate says, and revokes', async () => {
  const { ca, site } = await setUp();
  const signer = signerBelow(root, [crlAt(ca.urlOf('crl')), crlAt(ca.urlOf('delta'), x509.id_ce_freshestCRL)]);
  ca.at.delta = deltaOn(5, []);
  await site.start();
  expect(await site.logIn(signer)).toBe('in');
  ca.at.delta = deltaOn(5, [signer], 7);
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

const namingDelta = (url, more = {}) =>
  numbered(5, { extensions: [crlNumber(5), crlAt(url, x509.id_ce_freshestCRL)], ...more });

test.each(['crlUrls', 'revocation'])('with %s, a delta CRL that only its complete CRL names revokes', async (by) => {
  const { ca, signer, site } = await setUp({ by });
  Object.assign(ca.at, { crl: namingDelta(ca.urlOf('delta')), delta: deltaOn(5, [signer]) });
  await site.spawn();
  const other = signerBelow(root, [crlAt(ca.urlOf('crl'))]);
  expect([await site.logIn(signer), await site.logIn(other)]).toEqual(['CERTIFICATE_REVOKED', 'in']);
});

test.each(['the complete CRL', 'the certificate'])('a delta CRL that %s names must be current', async (namer) => {
  const { ca, site } = await setUp();
  const delta = namer === 'the certificate' ? [crlAt(ca.urlOf('delta'), x509.id_ce_freshestCRL)] : [];
  const signer = signerBelow(root, [crlAt(ca.urlOf('crl')), ...delta]);
  if (delta.length === 0) ca.at.crl = namingDelta(ca.urlOf('delta'));
  await site.start();
  expect([await site.logIn(signer), site.lastRefusal.msg]).toEqual([
    'CRL_UNAVAILABLE',
    expect.stringMatching(/delta CRL.*HTTP 500/),
  ]);
  // Active Directory Certificate Services gives a complete CRL and a delta CRL the same number.
  ca.at.delta = deltaOn(4, [], 5);
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('in');
});

test('no delta CRL is fetched from where a forged CRL says', async () => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = namingDelta(ca.urlOf('delta'), { signer: stranger });
  await site.start();
  expect([await site.logIn(signer), ca.asked.includes('delta')]).toEqual(['CRL_UNAVAILABLE', false]);
});

test('check warns of a CRL file whose delta CRL is not supplied', async () => {
  const files = { 'ca.crl': namingDelta('http://ca.invalid/delta') };
  const site = await siteTrusting([root], { crlFiles: ['ca.crl'] }, { files });
  expect((await site.command('check')).stdout).toContain('names a delta CRL that is not supplied');
});

test.each([
  ['can be fetched', true, 'in'],
  ['cannot', false, 'CRL_UNAVAILABLE'],
])('a delta CRL on a later complete one, which %s, does not undo a revocation', async (_, isUp, ofOthers) => {
  const { ca, site } = await setUp();
  const [good, bad] = [1, 2].map(() =>
    signerBelow(root, [crlAt(ca.urlOf('crl')), crlAt(ca.urlOf('delta'), x509.id_ce_freshestCRL)]),
  );
  ca.at.delta = deltaOn(5, [bad]);
  await site.start();
  expect(await site.logIn(bad)).toBe('CERTIFICATE_REVOKED');
  Object.assign(ca.at, { crl: isUp && numbered(7, { revoked: [bad] }), delta: deltaOn(7, []) });
  if (!isUp) delete ca.at.crl;
  await site.fetchAgain('delta');
  expect([(await site.logIn(bad)) === 'in', await site.logIn(good)]).toEqual([false, ofOthers]);
});

test('of the CRLs that arrive before their signer is known, the newest genuine one counts', async () => {
  const { ca } = await setUp();
  const below = issueCa('below', { issuer: root });
  const good = signerBelow(below);
  const bad = signerBelow(below);
  for (const answers of [
    [numbered(6, { revoked: [bad] }, below), numbered(5, {}, below)],
    [numbered(9, { signer: stranger }, below), numbered(6, { revoked: [bad] }, below)],
  ]) {
    ca.at.below = answers[0];
    const site = await (await siteTrusting([root], { crlUrls: [ca.urlOf('crl'), ca.urlOf('below')] })).start();
    await site.fetchAgain();
    ca.at.below = answers[1];
    await site.fetchAgain();
    expect([await site.logIn(good), await site.logIn(bad)]).toEqual(['in', 'CERTIFICATE_REVOKED']);
  }
});

const filled = (bytes) => sequenceOf([Buffer.alloc(bytes, Buffer.of(5, 0))]);
const bulky = extension('1.2.3', false, new OctetString(Buffer.alloc(70_000)));

test.each([
  ['millions of parts', () => filled(8e6), /too many parts/],
  ['a huge header', () => numbered(5, { extensions: [bulky] }), /header is too large/],
  ['a huge entry', () => numbered(5, { revoked: [stranger], entryExtensions: [bulky] }), /entry is too large/],
  [
    'many PEM blocks',
    () => Buffer.from('-----BEGIN X509 CRL-----\nMAA=\n-----END X509 CRL-----\n'.repeat(2)),
    /only one/,
  ],
  ['one serial number over and over', (signer) => numbered(5, { revoked: Array(17).fill(signer) }), /too often/],
])('a CRL with %s is refused unread', async (_, answer, reason) => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = answer(signer);
  await site.start();
  expect([await site.logIn(signer), site.lastRefusal.msg]).toEqual([
    expect.stringMatching(/^CRL_/),
    expect.stringMatching(reason),
  ]);
});

test('no URL is fetched from a certificate without a verified path, from another customer, or from below a revoked CA', async () => {
  const { ca, site } = await setUp({ settings: { signerSubjects: ['CN=signer'] } });
  const bait = [crlAt(ca.urlOf('bait'))];
  const revoked = issueCa('revoked', { issuer: root, extensions: [...caExtensions(), crlAt(ca.urlOf('crl'))] });
  const expired = issueCa('expired', {
    issuer: root,
    notAfter: Date.now() - 1000,
    extensions: [...caExtensions(), ...bait],
  });
  ca.at.crl = numbered(5, { revoked: [revoked] });
  await site.start();
  const codes = [];
  for (const signer of [
    signerBelow(stranger, bait),
    signerBelow(expired, bait),
    signerBelow(root, bait, 'other'),
    signerBelow(revoked, bait),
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
])('a download that %s is given up, and the login refused', async (_, handle, reason) => {
  const { ca, signer, site } = await setUp({ server: { limits: { crlBytes: 4096, revocationSeconds: 1 } } });
  Object.assign(ca.at, { crl: handle, elsewhere: numbered(5) });
  await site.start();
  expect([await site.logIn(signer), ca.asked.includes('elsewhere')]).toEqual(['CRL_UNAVAILABLE', false]);
  expect(site.lastRefusal.msg).toMatch(reason);
});

test('a first fetch that hangs holds up no other peer', async () => {
  const { ca, signer, site } = await setUp();
  const held = [];
  ca.at.crl = (response) => held.push(response);
  await site.start();
  const logins = Promise.all([site.logIn(signer), site.logIn(signer)]);
  await eventually(() => held.length);
  expect(await site.bystanderLogsIn()).toBe('in');
  held[0].end(numbered(5));
  expect([await logins, held.length]).toEqual([['in', 'in'], 1]);
});

test('a certificate that names no http URL is refused', async () => {
  const { site } = await setUp();
  await site.start();
  expect(await site.logIn(signerBelow(root, [crlAt('file:///etc/passwd')]))).toBe('CRL_UNAVAILABLE');
  expect(site.lastRefusal.msg).toContain('names no http URL');
});

test('one peer’s certificates keep only so many URLs watched, and so many copies on disk', async () => {
  const { ca, site } = await setUp({ server: { metadataCacheDirectory: 'cache', limits: { revocationAnswers: 32 } } });
  await site.start();
  for (let at = 0; at < 36; at++) {
    ca.at[at] = ca.at.crl;
    expect(await site.logIn(signerBelow(root, [crlAt(ca.urlOf(at))]))).toBe('in');
  }
  expect(site.watches()).toHaveLength(32);
  await eventually(() => readdirSync(site.folder.path('cache')).length === 32);
});

test('one peer’s CRLs together have a limit', async () => {
  const { ca, site } = await setUp({ server: { limits: { crlBytes: 4096 } } });
  await site.start();
  const outcomes = [];
  for (const at of [1, 2, 3]) {
    ca.at[at] = largeCrlFile(root, 90, [stranger]);
    outcomes.push(await site.logIn(signerBelow(root, [crlAt(ca.urlOf(at))])));
  }
  expect(outcomes).toEqual(['in', 'in', 'CRL_UNAVAILABLE']);
});

test('forgeries at one URL take no room from a genuine CRL at another', async () => {
  const { ca, signer } = await setUp();
  const settings = { crlUrls: [ca.urlOf('crl'), ca.urlOf('other')] };
  const site = await (await siteTrusting([root], settings, { server: { limits: { crlBytes: 4096 } } })).start();
  for (const number of [9, 8]) {
    ca.at.other = largeCrlFile({ ...root, privateKey: stranger.privateKey }, 90, [stranger], {
      extensions: [crlNumber(number)],
    });
    await site.fetchAgain();
  }
  ca.at.crl = largeCrlFile(root, 90, [signer], { extensions: [crlNumber(6)] });
  await site.fetchAgain();
  expect(await site.logIn(signer)).toBe('CERTIFICATE_REVOKED');
});

test('a message that goes stale while its CRL is being fetched logs nobody in', async () => {
  const { ca, signer, site } = await setUp();
  ca.at.crl = (response) => ((site.clockOffset = 600_000), response.end(numbered(5)));
  await site.start();
  expect(await site.logIn(signer)).not.toBe('in');
});

test.each(['crlUrls', 'revocation'])(
  'with %s, a signer that the metadata lists is checked where its CA is listed, and refused where it is not',
  async (by) => {
    const { ca, signer } = await setUp();
    const settings = by === 'crlUrls' ? { crlUrls: [ca.urlOf('crl')] } : { revocation: 'crl' };
    const [withCa, alone] = await Promise.all(
      [[signer, root], [signer]].map(async (listed) => (await siteTrusting(listed, settings)).start()),
    );
    await eventually(() => ca.asked.length);
    expect([await withCa.logIn(signer), await alone.logIn(signer)]).toEqual(['in', 'CRL_UNAVAILABLE']);
    expect(alone.logs).toContainEqual(
      expect.objectContaining({ level: 'warn', msg: expect.stringContaining('without a CA above it') }),
    );
    ca.at.crl = numbered(6, { revoked: [signer] });
    await withCa.fetchAgain();
    expect(await withCa.logIn(signer)).toBe('CERTIFICATE_REVOKED');
  },
);

test('a reload keeps what was fetched, and drops what is no longer wanted', async () => {
  const { ca, signer, site } = await setUp();
  await site.start();
  await site.logIn(signer);
  await site.change('SamlMetadata', 'idp', { displayName: 'Renamed' });
  expect([await site.logIn(signer), ca.asked]).toEqual(['in', ['crl']]);
  await site.change('SamlMetadata', 'idp', { revocation: undefined });
  await eventually(() => site.watches().length === 0);
});

test('the console and the metrics show how fresh it is, and check reports a URL that fails', async () => {
  const { ca, site } = await setUp({ by: 'crlUrls', settings: { refreshSeconds: 1 } });
  const nextUpdate = Math.floor(Date.now() / 1000) + 5000;
  ca.at.crl = numbered(5, { nextUpdate: nextUpdate * 1000 });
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

test('logins go on while a CRL of 200,000 entries arrives, whose last entry then counts', async () => {
  const { ca, signer, site } = await setUp({ by: 'crlUrls', settings: { refreshSeconds: 1 } });
  const doomed = signerBelow(root);
  const large = largeCrlFile(root, 200_000, [doomed], { extensions: [crlNumber(6)] });
  await site.spawn();
  expect(await site.logIn(doomed)).toBe('in');
  ca.at.crl = large;
  const meanwhile = new Set();
  await eventually(
    async () => meanwhile.add(await site.logIn(signer)) && (await site.logIn(doomed)) === 'CERTIFICATE_REVOKED',
  );
  expect([...meanwhile.add(await site.logIn(signer))]).toEqual(['in']);
  expect(await (await fetch(site.adminUrl)).text()).toContain('200001 entries');
});

test.each([
  ['crlUrls', ['http://127.0.0.1:1/crl']],
  ['revocation', 'ocsp'],
  ['certificatePolicies', ['1.2.3']],
])('%s without path validation is a fault', async (property, value) => {
  const { folder } = await Site.create(idpAndSp({ idpPeer: { [property]: value } }));
  expect((await signet(['check', '--json', '--config', folder.root])).json().problems).toMatchObject([
    { code: 'CONFIG_CONFLICT', property },
  ]);
});

test.each([
  [undefined, []],
  ['ocsp', ['asn1-ocsp', 'federation/revocation']],
])('with the revocation %s, only this is loaded: %j', async (revocation, expected) => {
  const { folder } = await Site.create(idpAndSp({ sp: { certPathValidationEnabled: true }, idpPeer: { revocation } }));
  const { status, stderr } = await run(process.execPath, [MAIN, 'check', '--config', folder.root], {
    env: { NODE_DEBUG: 'module,esm' },
  });
  const loaded = ['asn1-ocsp', 'federation/revocation', 'dist/security/hsm', 'pkcs11js'].filter((name) =>
    stderr.includes(name),
  );
  expect([status, loaded]).toEqual([0, expected]);
});

test('an intermediate CA’s CRL, once a login has shown its signer, is not replaced by an older one', async () => {
  const ca = await repository();
  const below = issueCa('below', { issuer: root });
  const signer = signerBelow(below);
  const doomed = signerBelow(below);
  Object.assign(ca.at, { root: numbered(1), below: numbered(5, { revoked: [doomed] }, below) });
  const site = await (await siteTrusting([root], { crlUrls: [ca.urlOf('root'), ca.urlOf('below')] })).start();
  expect(await site.logIn(signer)).toBe('in');
  ca.at.below = numbered(4, {}, below);
  expect([await site.fetchAgain(), await site.logIn(doomed)]).toEqual([
    expect.stringContaining('older'),
    'CERTIFICATE_REVOKED',
  ]);
});
