import { describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { expectRefusal, idpSite, postSoap, requestUrl, responseFor, spSite, tryLogin } from '../../support/flows.js';
import { issue, issueCa, key, pems } from '../../support/keys.js';
import { aggregate, MockIdp, MockSp, nameId } from '../../support/mock-peers.js';
import { eventually, serveHttp } from '../../support/net.js';
import { filePeer, idp, Site, sp, template } from '../../support/site.js';
import { attributeIn, statusOf } from '../../support/xml.js';

const app = new MockSp('app');
const corp = new MockIdp('corp');
const described = {
  app: { file: undefined, entityId: app.entityId, assertionConsumerServiceUrl: [app.acs, `${app.url}/second`] },
  corp: {
    file: undefined,
    entityId: corp.entityId,
    singleSignOnServiceUrl: `${corp.url}/sso`,
    certificateFiles: ['corp.crt'],
  },
};
const PNG = Buffer.from('89504e470d0a1a0a', 'hex');

describe('an IdP without metadata', () => {
  const { certificate } = corp.signing;
  test.each([
    ['PEM', certificate.pem],
    ['DER', certificate.der],
    ['base64', certificate.summary.base64],
  ])('is trusted with its configured certificate in %s format, and with no other key', async (_, content) => {
    const site = await spSite(corp, { peer: described.corp, files: { 'corp.crt': content } });
    expect((await site.agent().get(`${site.sp}/login`)).location).toContain(`${corp.url}/sso?SAMLRequest=`);
    expect((await tryLogin(site, (to) => corp.login(to))).session.userId).toBe('alice');
    const impostor = new MockIdp('corp', { signing: key('impostor') });
    expect((await tryLogin(site, (to) => impostor.login(to))).session).toBeUndefined();
    expectRefusal(await tryLogin(site, (to) => corp.response(to, corp.assertion(to))), 'SIGNATURE_MISSING');
  });

  test('does not trust other certificates from the CA in its certificate chain', async () => {
    const ca = issueCa('CA');
    const [own, other] = ['own', 'other'].map(
      (name) => new MockIdp('corp', { signing: issue(name, { issuer: ca, type: 'rsa-2048' }) }),
    );
    const site = await spSite(corp, {
      sp: { certPathValidationEnabled: true },
      peer: described.corp,
      files: { 'corp.crt': pems(own.signing, ca) },
    });
    expect((await tryLogin(site, (to) => own.login(to))).session).toBeDefined();
    expect((await tryLogin(site, (to) => other.login(to))).session).toBeUndefined();
  });
});

describe('an SP without metadata', () => {
  const signed = { signer: app.signing };

  test('gets Responses only at its configured ACS URLs', async () => {
    const site = await idpSite(app, { peer: described.app });
    expect(attributeIn(await responseFor(site, app), 'Destination')).toBe(app.acs);
    expect(
      attributeIn(
        await responseFor(site, app, undefined, { header: { AssertionConsumerServiceIndex: 1 } }),
        'Destination',
      ),
    ).toBe(`${app.url}/second`);
    expect(
      (await site.agent().get(requestUrl(site, app, { header: { AssertionConsumerServiceURL: `${app.url}/third` } })))
        .code,
    ).toBe('ACS_UNKNOWN');
  });

  test('may sign requests with no configured certificate, but they are treated as unsigned', async () => {
    const site = await idpSite(app, { peer: { ...described.app, allowQueriesForAnyUser: true } });
    expect(requestUrl(site, app, signed)).toContain('Signature=');
    expect(statusOf(await responseFor(site, app, undefined, signed))).toEqual(['Success']);
    const query = app.sign(app.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
    expect((await postSoap(site, `${site.idp}/AttributeService`, query)).body).not.toContain('alice@');
    for (const overrides of [{ wantRequestMessagesSigned: true }, { signatureValidationPolicy: 'required' }]) {
      await site.change('SamlMetadata', app.name, { overrides });
      expect((await site.agent().get(requestUrl(site, app, signed))).status).toBe(403);
    }
  });

  test('has its requests verified with certificateFiles, and assertions encrypted to encryptionCertificateFile', async () => {
    const peer = {
      ...described.app,
      certificateFiles: ['app.pem'],
      encryptionCertificateFile: 'app.pem',
      overrides: { encryptAssertions: true },
    };
    const site = await idpSite(app, { peer, files: { 'app.pem': pems(app.signing) } });
    expect(await responseFor(site, app, undefined, signed)).toContain('EncryptedAssertion');
    expect((await site.agent().get(requestUrl(site, app, { signer: key('impostor') }))).status).toBe(403);
  });
});

test('certificateFiles replaces the certificates in the metadata', async () => {
  const renewed = new MockIdp('corp', { signing: key('renewed') });
  const site = await spSite(corp, {
    peer: { certificateFiles: ['new.pem'] },
    files: { 'new.pem': pems(renewed.signing) },
  });
  expect((await tryLogin(site, (to) => renewed.login(to))).session).toBeDefined();
  expect((await tryLogin(site, (to) => corp.login(to))).session).toBeUndefined();
});

test('certificateFiles on a URL with several entities does not let its key sign for another of them', async () => {
  const other = new MockIdp('other', { signing: corp.signing });
  const { url } = await serveHttp((_, response) =>
    response.end(aggregate([corp.metadata(), new MockIdp('other').metadata()])),
  );
  const peer = { file: undefined, url, entityIds: [corp.entityId, other.entityId], certificateFiles: ['corp.pem'] };
  const site = await spSite(corp, { sp: { qualifyUserIds: true }, peer, files: { 'corp.pem': pems(corp.signing) } });
  await eventually(async () => (await site.agent().get(`${site.sp}/login?idp=${other.entityId}`)).message);
  expect((await tryLogin(site, (to) => other.login(to), `?idp=${other.entityId}`)).session).toBeUndefined();
});

test.each([
  [{ ...described.corp, certificateFiles: undefined }, 'entityId', 'without a certificate'],
  [{ ...described.corp, singleSignOnServiceUrl: undefined }, 'entityId', 'neither'],
  [{ ...described.corp, assertionConsumerServiceUrl: app.acs }, 'singleSignOnServiceUrl', 'both'],
  [{ ...described.corp, singleSignOnServiceUrl: 'javascript:alert(1)' }, 'singleSignOnServiceUrl', 'http or https'],
  [{ ...described.corp, file: 'metadata/corp.xml' }, 'entityId', 'exactly one of'],
  [{ singleLogoutServiceUrl: corp.url }, 'singleLogoutServiceUrl', 'without metadata'],
  [{ file: 'all.xml', certificateFiles: ['corp.crt'] }, 'certificateFiles', 'for one entity'],
  [{ logoFile: 'corp.crt' }, 'logoFile', 'not an image'],
  [{ loginUrl: 'javascript:alert(1)' }, 'loginUrl', 'http or https'],
])('%j gives one configuration error, at %s', async (more, property, text) => {
  const files = {
    ...corp.files(),
    'corp.crt': pems(corp.signing),
    'all.xml': aggregate([corp.metadata(), new MockIdp('other').metadata()]),
  };
  const { folder } = await Site.create(
    [sp({ peerSamlMetadataIds: ['corp'], qualifyUserIds: true }), filePeer('corp', more)],
    { files },
  );
  const { problems } = (await signet(['check', '--json', '--config', folder.root])).json();
  expect(problems).toMatchObject([{ property, message: expect.stringContaining(text) }]);
});

describe('how peers are shown to users', () => {
  const branding = { displayName: 'Tom & <Jerry>', logoFile: 'logo.png' };
  const ESCAPED_NAME = 'Tom &amp; &lt;Jerry&gt;';
  const visibleText = ({ body }) => body.replace(/<[^>]*>/g, ' ');

  test('the IdP’s pages show an SP’s display name and logo, never its entity ID', async () => {
    const site = await idpSite(app, { peer: { ...described.app, ...branding }, files: { 'logo.png': PNG } });
    const agent = site.agent();
    const form = await agent.get(requestUrl(site, app));
    await responseFor(site, app, agent);
    const pages = [form, await agent.get(`${site.idp}/`), await agent.logOut(`${site.idp}/logout`)];
    for (const page of pages)
      expect([visibleText(page).includes(ESCAPED_NAME), visibleText(page).includes(app.entityId)]).toEqual([
        true,
        false,
      ]);
    for (const { body } of pages.slice(0, 2))
      expect(body).toContain(`src="data:image/png;base64,${PNG.toString('base64')}"`);
    expect(form.headers['content-security-policy']).not.toContain('https:');
  });

  test('the SP’s pages show an IdP’s name and logo from the configuration, or else from its metadata', async () => {
    const other = new MockIdp('other');
    const info = `<md:Extensions><UIInfo xmlns="urn:oasis:names:tc:SAML:metadata:ui"><DisplayName>Other</DisplayName><Logo>javascript:x</Logo><Logo>https://other.invalid/"logo</Logo></UIInfo></md:Extensions>`;
    const files = {
      ...corp.files(),
      'logo.png': PNG,
      'metadata/other.xml': other.metadata().replace('<md:KeyDescriptor', `${info}$&`),
    };
    const site = await Site.start(
      [
        sp({ peerSamlMetadataIds: ['corp', 'other'], qualifyUserIds: true }),
        filePeer('corp', branding),
        filePeer('other'),
      ],
      { files },
    );
    const chooser = await site.agent().get(`${site.sp}/login`);
    expect(chooser.body).toMatch(
      /src="https:\/\/other.invalid\/&quot;logo"[^>]*>Other<.*src="data:image\/png[^>]*>Tom/,
    );
    expect(chooser.headers['content-security-policy']).toContain('img-src data: https:;');
    const { page } = await tryLogin(site, (to) => corp.login(to), `?idp=${corp.entityId}`);
    expect([visibleText(page).includes(ESCAPED_NAME), visibleText(page).includes(corp.entityId)]).toEqual([
      true,
      false,
    ]);
  });

  test('the link to an SP goes to its loginUrl, or starts an IdP-initiated login with its relayState', async () => {
    const own = new MockSp('own');
    const objects = [
      idp({ peerSamlMetadataIds: ['app', 'own'] }),
      template(),
      filePeer('app', { relayState: '/start' }),
      filePeer('own', { loginUrl: `${own.url}/login` }),
    ];
    const site = await Site.start(objects, { files: { ...app.files(), ...own.files() } });
    const agent = site.agent();
    expect((await agent.logIn(`${site.idp}/login`)).body).toContain(`href="${own.url}/login"`);
    const relayStateAt = async (url) => (await agent.get(url)).message.fields.RelayState;
    const link = `${site.idp}/login?sp=${app.entityId}`;
    expect([
      await relayStateAt(link),
      await relayStateAt(`${link}&RelayState=x`),
      await relayStateAt(requestUrl(site, app)),
    ]).toEqual(['/start', 'x', undefined]);
  });
});
