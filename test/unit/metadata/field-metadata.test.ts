import { describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { idpSite, responseFor, spSite, tryLogin } from '../../support/flows.js';
import { crlFile, DAY, issue, issueCa, key, pems } from '../../support/keys.js';
import { aggregate, keyDescriptor, MockIdp, MockSp } from '../../support/mock-peers.js';
import { eventually, serveHttp } from '../../support/net.js';
import { filePeer, idp, localPeer, idpAndSp, Site, sp, template } from '../../support/site.js';
import { base64, instant, NS } from '../../support/xml.js';

const corp = new MockIdp('corp');
const other = new MockIdp('other');
const check = async ({ folder }) => (await signet(['check', '--json', '--config', folder.root])).json();
const logsIn = async (site, peer) => {
  const query = `?idp=${peer.entityId}`;
  return Boolean(
    (await site.agent().get(`${site.sp}/login${query}`)).message &&
    (await tryLogin(site, (to) => peer.login(to), query)).session,
  );
};

describe('metadata expiry', () => {
  const twoPeers = (seconds, more = {}) =>
    Site.create(
      [sp({ peerSamlMetadataIds: ['corp', 'other'], qualifyUserIds: true }), filePeer('corp', more), filePeer('other')],
      {
        files: { ...corp.files({ root: { validUntil: instant(seconds) } }), ...other.files() },
        server: { admin: {} },
      },
    );

  test('is warned of in advance, by signet check and by the console', async () => {
    const site = await twoPeers(2 * 86_400);
    expect(await check(site)).toMatchObject({
      ok: true,
      warnings: [{ code: 'METADATA_EXPIRING', property: 'file', fix: expect.stringContaining('ignoreValidUntil') }],
    });
    const expiringIn60Days = await (await twoPeers(60 * 86_400)).start();
    const overview = async () => (await expiringIn60Days.agent().get(expiringIn60Days.adminUrl)).body;
    expect(await overview()).not.toContain('ignoreValidUntil');
    expiringIn60Days.clockOffset = 58 * DAY;
    expect(await overview()).toMatch(/expires soon.*ignoreValidUntil/);
  });

  test('affects only the expired file’s peer: the server starts and reloads, and signet check exits 1', async () => {
    const site = await (await twoPeers(-1)).spawn();
    expect([await logsIn(site, corp), await logsIn(site, other)]).toEqual([false, true]);
    const result = await signet(['check', '--json', '--config', site.folder.root]);
    expect([result.status, result.json().problems]).toMatchObject([
      1,
      [{ code: 'METADATA_EXPIRED', fix: expect.stringContaining('ignoreValidUntil') }],
    ]);
    expect((await signet(['peer', 'list', '--config', site.folder.root])).status).toBe(0);
    site.folder.editJson('main.json', (objects) => (objects[1].ignoreValidUntil = true));
    await eventually(() => logsIn(site, corp));
    expect(await check(site)).toMatchObject({ ok: true, warnings: [] });
  });

  test.each([
    [9999, undefined, { ok: true, warnings: [{ code: 'METADATA_EXPIRING' }] }],
    [-1, undefined, { ok: true, warnings: [{ code: 'METADATA_EXPIRED' }] }],
    [-1, [corp.entityId, other.entityId], { ok: false, problems: [{ code: 'METADATA_EXPIRED' }], warnings: [] }],
  ])(
    'is reported for one entity of an aggregate file, whose validUntil is %i seconds from now',
    async (seconds, entityIds, expected) => {
      const files = {
        'metadata/corp.xml': aggregate([corp.metadata({ root: { validUntil: instant(seconds) } }), other.metadata()]),
      };
      expect(
        await check(await spSite(corp, { sp: { qualifyUserIds: true }, peer: { entityIds }, files })),
      ).toMatchObject(expected);
    },
  );

  test('cannot be ignored with ignoreValidUntil for a metadata URL', async () => {
    const { url } = await serveHttp((_, response) => response.end(corp.metadata()));
    expect((await check(await twoPeers(9, { file: undefined, url, ignoreValidUntil: true }))).problems).toMatchObject([
      { property: 'ignoreValidUntil' },
    ]);
  });

  test('does not prevent a start, even when every certificate, CRL, file and cached copy has expired', async () => {
    const ca = issueCa('CA');
    const chained = new MockIdp('chained', { signing: issue('leaf', { issuer: ca }) });
    const soon = { root: { validUntil: instant(999), ID: '_m' } };
    const { url, stop } = await serveHttp((_, response) =>
      response.end(other.sign(other.metadata(soon), 'EntityDescriptor', { location: 'prepend' })),
    );
    const objects = [
      ...idpAndSp({
        sp: {
          peerSamlMetadataIds: ['idp', 'corp', 'chained', 'other'],
          qualifyUserIds: true,
          certPathValidationEnabled: true,
        },
      }),
      filePeer('corp'),
      filePeer('chained', { crlFiles: ['ca.crl'], signerSubjects: ['CN=leaf'] }),
      filePeer('other', { file: undefined, url, signerCertificateFile: 'other.pem' }),
    ];
    const files = {
      ...corp.files(soon),
      ...chained.files({ keys: keyDescriptor('signing', [ca]) }),
      'ca.crl': crlFile(ca),
      'other.pem': pems(other.signing),
    };
    const site = await Site.start(objects, { files, server: { store: { directory: 'state' } } });
    await eventually(() => logsIn(site, other));
    await eventually(() => site.logs.some(({ msg }) => msg === 'Metadata loaded'));
    await site.stop();
    stop();
    site.clockOffset = 50 * 365 * DAY;
    await (await site.start()).reload();
    const codes = site.config.lastLoad.warnings.map(({ code }) => code);
    expect(codes).toEqual(expect.arrayContaining(['METADATA_EXPIRED', 'CERTIFICATE_EXPIRED', 'CRL_UNUSABLE']));
    expect((await site.agent().logIn(`${site.idp}/login`)).body).toContain('Your applications');
  });
});

describe('metadata', () => {
  const descriptor = (content) =>
    `<md:KeyDescriptor><ds:KeyInfo xmlns:n="http://www.w3.org/2009/xmldsig11#">${content}</ds:KeyInfo></md:KeyDescriptor>`;
  const jwkOf = ({ certificate }) =>
    Object.fromEntries(
      Object.entries(certificate.publicKey.export({ format: 'jwk' })).map(([name, text]) => [
        name,
        Buffer.from(text, 'base64url'),
      ]),
    );
  const { n, e } = jwkOf(corp.signing);
  const rsaValue = descriptor(
    `<ds:KeyValue><ds:RSAKeyValue><ds:Modulus>${base64(Buffer.concat([Buffer.of(0), n]))}</ds:Modulus><ds:Exponent>${base64(e)}</ds:Exponent></ds:RSAKeyValue></ds:KeyValue>`,
  );
  const der = base64(corp.signing.certificate.publicKey.export({ format: 'der', type: 'spki' }));

  test.each([
    ['two UTF-8 byte-order marks', `\uFEFF\uFEFF<?xml version="1.0"?>${corp.metadata()}`],
    ['two UTF-16 byte-order marks', Buffer.from(`\uFEFF\uFEFF${corp.metadata()}`, 'utf16le')],
    [
      'PEM boundary lines in the X509Certificate',
      corp.metadata({
        keys: descriptor(
          `<ds:X509Data><ds:X509Certificate>\n  ${pems(corp.signing)}</ds:X509Certificate></ds:X509Data>`,
        ),
      }),
    ],
    ['an RSAKeyValue', corp.metadata({ keys: rsaValue })],
    [
      'a DEREncodedKeyValue',
      corp.metadata({ keys: descriptor(`<n:DEREncodedKeyValue>${der}</n:DEREncodedKeyValue>`) }),
    ],
  ])('with %s is read, and only its key is trusted', async (_, content) => {
    for (const certPathValidationEnabled of [false, true]) {
      const site = await spSite(corp, { sp: { certPathValidationEnabled }, files: { 'metadata/corp.xml': content } });
      expect([await logsIn(site, corp), await logsIn(site, new MockIdp('corp', { signing: key('impostor') }))]).toEqual(
        [true, false],
      );
      expect(site.config.lastLoad.warnings).toEqual([]);
    }
  });

  test('with an ECKeyValue gives that key as the signing key', async () => {
    const { x, y } = jwkOf(key('idp signing ec', 'ec-256'));
    const point = base64(Buffer.concat([Buffer.of(4), x, y]));
    const keys = descriptor(
      `<ds:KeyValue><n:ECKeyValue><n:NamedCurve URI="urn:oid:1.2.840.10045.3.1.7"/><n:PublicKey>${point}</n:PublicKey></n:ECKeyValue></ds:KeyValue>`,
    );
    const [{ metadata }] = (await spSite(corp, { metadata: { keys } })).config.current.endpoints.get('sp:sp').peers.all;
    expect(metadata.signingCertificates).toMatchObject([
      { keyFingerprint: key('idp signing ec', 'ec-256').certificate.summary.keyFingerprint, isCa: false },
    ]);
  });

  test('with an RSAKeyValue gets assertions encrypted to that key, with no synthetic certificate in them', async () => {
    const app = new MockSp('app');
    const xml = await responseFor(
      await idpSite(app, { idp: { encryptAssertions: true }, metadata: { keys: rsaValue } }),
      app,
    );
    expect(/<saml:EncryptedAssertion.*/.exec(xml)[0]).not.toContain('X509');
  });

  test('with no certificate gets a fix that names certificateFiles, and applying it allows logins', async () => {
    const site = await spSite(corp, { metadata: { keys: '' }, files: { 'corp.pem': pems(corp.signing) } });
    const refusal = site.causeOf((await tryLogin(site, (to) => corp.login(to))).page);
    const inspected = (await signet(['inspect', site.folder.path('metadata/corp.xml'), '--json'])).json().problems;
    const fixes = [refusal, ...inspected, ...(await check(site)).warnings].map(({ fix }) => fix);
    expect(fixes).toEqual(Array(4).fill(expect.stringContaining('certificateFiles')));
    await site.change('SamlMetadata', 'corp', { certificateFiles: ['corp.pem'] });
    expect([await logsIn(site, corp), site.config.lastLoad.warnings]).toEqual([true, []]);
  });

  test.each([
    '<!DOCTYPE html>\n<p>Log in',
    '\n<!-- portal --><HTML lang=en><br>',
    `<?xml version="1.0"?><html xmlns="${NS.md}"/>`,
  ])('whose URL returns %j is reported as an HTML page', async (page) => {
    const { url } = await serveHttp((_, response) => response.end(page));
    const site = await Site.create([sp({ peerSamlMetadataIds: ['corp'] }), filePeer('corp', { file: undefined, url })]);
    expect((await check(site)).problems).toMatchObject([
      { code: 'METADATA_INVALID', message: expect.stringContaining('HTML page') },
    ]);
  });
});

describe('the findings and fixes of signet check', () => {
  test.each([
    [{ sp: { issuer: 'x' } }, 'Did you mean "entityId"?'],
    [{ spPeer: { entry_point: 'x' } }, 'Did you mean "singleSignOnServiceUrl"?'],
    [{ template: { relayState: 'x' } }, 'Remove it here. "relayState" is a property of a SamlMetadata.'],
    [{ idpPeer: { wantAuthnResponseSigned: true } }, 'Put "wantResponsesSigned" inside "overrides".'],
    [{ idp: { colour: 'x' } }, 'Remove it, or find the right name in docs/configuration.md.'],
    [{ sp: { requestBinding: 'Artifact' } }, 'Change it to "Redirect" or "POST".'],
  ])('the fix for %j is: %s', async (more, fix) => {
    expect((await check(await Site.create(idpAndSp(more)))).problems).toMatchObject([{ fix }]);
  });

  test('the fix for a quoted version number is to remove the quotes', async () => {
    const site = await Site.create(idpAndSp(), { files: { 'users/users.json': { version: '1', users: [] } } });
    expect((await check(site)).problems).toMatchObject([{ fix: 'Write 1 without quotes.' }]);
  });

  test('the fix for a peer’s expiring certificate is to ask the peer', async () => {
    const expiring = new MockIdp('corp', { signing: issue('soon', { notAfter: Date.now() + DAY }) });
    expect((await check(await spSite(expiring))).warnings).toMatchObject([
      { code: 'CERTIFICATE_EXPIRING', fix: expect.stringMatching(/^Ask the peer/) },
    ]);
  });

  test.each([true, false])(
    'applying the fix for an ineffective allowUnsignedLogout makes it work, with wantAssertionsSigned %s',
    async (wantAssertionsSigned) => {
      const site = await spSite(corp, { sp: { wantAssertionsSigned }, peer: { allowUnsignedLogout: true } });
      const [{ code, fix }] = site.config.lastLoad.warnings;
      await site.change('SamlMetadata', 'corp', JSON.parse(`{${/^Add (.*)\.$/.exec(fix)[1]}}`));
      expect([code, site.config.lastLoad.warnings]).toEqual(['SETTING_INEFFECTIVE', []]);
      const { agent } = await tryLogin(site, (to) => corp.login(to));
      const request = corp.message('LogoutRequest', {}, '<saml:NameID>alice</saml:NameID>');
      await agent.follow(agent.post(`${site.sp}/SingleLogoutService`, { SAMLRequest: base64(request) }), corp.url);
      expect((await agent.get(`${site.sp}/session`)).status).toBe(401);
    },
  );

  test('a SamlMetadata that no endpoint lists gets a warning', async () => {
    const site = await Site.create([...idpAndSp(), filePeer('corp')], { files: corp.files() });
    expect(await check(site)).toMatchObject({ ok: true, warnings: [{ code: 'PEER_UNUSED' }] });
  });

  test.each([
    ['itself', { a: 'a' }, 1],
    ['a second broker that points back to it', { a: 'b', b: 'a' }, 2],
    ['a second broker with an external upstream', { a: 'b', b: 'corp' }, 0],
  ])('a broker whose upstream is %s is an error only if that forms a loop', async (_, upstreams, errorCount) => {
    const brokers = Object.entries(upstreams).flatMap(([name, upstream]) => [
      idp({ key: name, contextPath: `/${name}`, userSourceId: name }),
      sp({ key: `${name}-sp`, contextPath: `/${name}-sp`, peerSamlMetadataIds: [upstream] }),
      { type: 'SamlUserSource', key: name, endpointId: `${name}-sp` },
      upstream === 'corp' ? filePeer('corp') : localPeer(upstream),
    ]);
    const { problems } = await check(await Site.create([...brokers, template()], { files: corp.files() }));
    expect(problems).toMatchObject(
      Array(errorCount).fill({ code: 'CONFIG_CONFLICT', message: expect.stringContaining('leads back') }),
    );
  });
});
