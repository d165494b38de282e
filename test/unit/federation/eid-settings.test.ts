import { describe, expect, test } from 'vitest';
import { AWKWARD_EXTENSIONS, withExtensions } from '../../support/extensions.js';
import { ECP_CLIENT, PAOS } from '../../support/federation.js';
import { expectRefusal, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { FORMAT, MockIdp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { filePeer, idpAndSp, METADATA_PATH, Site, sp } from '../../support/site.js';
import { attributeIn, instant, NS, redirectQuery, textIn } from '../../support/xml.js';

const home = new MockIdp('home');
const requestOf = async (site, query = '') => (await site.agent().get(`${site.sp}/login${query}`)).message.xml;
const metadataOf = async (site) => (await site.agent().get(site.sp + METADATA_PATH)).body;
async function check(settings, peer = {}) {
  const objects = [sp({ peerSamlMetadataIds: ['home'], ...settings }), filePeer('home', peer)];
  return (await (await Site.create(objects, { files: home.files() })).command('check --json')).json();
}

describe('authnRequest', () => {
  test('without it, the request has AllowCreate, the ACS URL and a bare Issuer', async () => {
    const xml = await requestOf(await spSite(home));
    expect(xml).toMatch(/AssertionConsumerServiceURL=.*ProtocolBinding=.*assertion">http.*AllowCreate="true"/);
    expect(xml).not.toMatch(/ForceAuthn|Index|Extensions|ProviderName/);
  });

  test('a peer’s overrides replace single properties, for that peer alone', async () => {
    const other = new MockIdp('other');
    const overrides = {
      nameIdFormat: 'persistent',
      authnRequest: { allowCreate: false, assertionConsumerServiceIndex: 0 },
    };
    const authnRequest = { forceAuthn: true, providerName: '"A" <B>' };
    const objects = [
      sp({ peerSamlMetadataIds: ['home', 'other'], qualifyUserIds: true, authnRequest }),
      filePeer('home', { overrides }),
      filePeer('other'),
    ];
    const site = await Site.start(objects, { files: { ...home.files(), ...other.files() } });
    const names = ['ForceAuthn', 'ProviderName', 'AllowCreate', 'Format', 'AssertionConsumerServiceIndex'];
    const [own, others] = await Promise.all([home, other].map(({ entityId }) => requestOf(site, `?idp=${entityId}`)));
    expect(names.map((name) => attributeIn(own, name))).toEqual([
      'true',
      '&quot;A&quot; &lt;B>',
      'false',
      FORMAT.persistent,
      '0',
    ]);
    expect(own).not.toMatch(/ServiceURL|ProtocolBinding/);
    expect(names.slice(2).map((name) => attributeIn(others, name))).toEqual(['true', undefined, undefined]);
  });

  test('a configured forceAuthn refuses an older login, whatever the login URL says', async () => {
    const site = await spSite(home, { peer: { overrides: { authnRequest: { forceAuthn: true } } } });
    const old = (to) => home.login(to, { authn: { AuthnInstant: instant(-600) } });
    expectRefusal(await tryLogin(site, old, '?forceAuthn=false'), 'AUTHN_NOT_FRESH');
    expect((await tryLogin(site, (to) => home.login(to))).session.userId).toBe('alice');
  });

  test('an IdP’s forceAuthn holds for an ECP client that chose that IdP itself, and ECP keeps the ACS URL', async () => {
    const other = new MockIdp('other');
    const settings = { enableEcp: true, qualifyUserIds: true, authnRequest: { assertionConsumerServiceIndex: 0 } };
    const objects = [
      sp({ peerSamlMetadataIds: ['home', 'other'], ...settings }),
      filePeer('home', { overrides: { authnRequest: { forceAuthn: true } } }),
      filePeer('other'),
    ];
    const site = await Site.start(objects, { files: { ...home.files(), ...other.files() } });
    const { body: request } = await site.agent().get(`${site.sp}/login`, ECP_CLIENT);
    expect(request).toContain('AssertionConsumerServiceURL');
    const response = home.login(
      { sp: site.sp, requestId: attributeIn(request, 'ID') },
      { authn: { AuthnInstant: instant(-600) } },
    );
    const relayState = `<RelayState xmlns="urn:oasis:names:tc:SAML:2.0:profiles:SSO:ecp">${textIn(request, 'RelayState')}</RelayState>`;
    const body = `<s:Envelope xmlns:s="${NS.soap}"><s:Header>${relayState}</s:Header><s:Body>${response}</s:Body></s:Envelope>`;
    await site
      .agent()
      .request(`${site.sp}/AssertionConsumerService`, { method: 'POST', body, headers: { 'content-type': PAOS } });
    expect(site.lastRefusal?.code).toBe('AUTHN_NOT_FRESH');
  });

  test.each([
    [{ authnRequest: { attributeConsumingServiceIndex: 3 } }, 'no attribute set with that index'],
    [{ authnRequest: { assertionConsumerServiceIndex: 1 } }, 'no POST ACS with that index'],
    [{ authnRequest: { forceAuthn: true }, allowUnsolicitedResponses: true }, 'does not hold for an unsolicited'],
    [{ strictResponses: true, allowUnsolicitedResponses: true }, 'strictResponses requires InResponseTo'],
  ])('check warns of %j, on the endpoint and in overrides', async (settings, text) => {
    for (const result of [await check(settings), await check({}, { overrides: settings })])
      expect(result).toMatchObject({ ok: true, warnings: [{ message: expect.stringContaining(text) }] });
  });

  test('the console shows a peer’s settings', async () => {
    const site = await spSite(home, {
      sp: { authnRequest: { extensions: '<a xmlns="urn:a"/>' }, requestedAuthnContext: { classes: ['urn:gold'] } },
      server: { admin: {} },
    });
    const { body } = await site.agent().get(`${site.adminUrl}/endpoint?id=sp:sp`);
    expect(body).toMatch(/&lt;a xmlns.*urn:gold/s);
  });
});

describe('extensions', () => {
  test.each(AWKWARD_EXTENSIONS)(
    'Signet’s own IdP verifies a request and check verifies the metadata with %j',
    async (xml) => {
      const site = await Site.start(idpAndSp({ sp: withExtensions(xml), idp: { wantRequestMessagesSigned: true } }));
      const agent = site.agent();
      await agent.logIn(`${site.sp}/login`);
      expect((await sessionOf(agent, site.sp)).userId).toBe('alice');
      const metadata = await metadataOf(site);
      const signer = { text: key('sp signing').certificate.pem };
      site.folder.write('signed.json', {
        type: 'SamlMetadata',
        key: 'signed',
        xml: metadata,
        signerCertificateFile: signer,
      });
      expect((await site.command('check --json')).json().problems).toEqual([]);
    },
  );

  const A = '<a xmlns="urn:a"/>';
  const XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"';
  test.each([
    ['an unclosed element', '<a xmlns="urn:a">', 'XML'],
    ['an end tag for the element around it', `${A}</Extensions><Extensions>${A}`, 'XML'],
    ['an end tag and an open comment', `${A}</Extensions><!--`, 'XML'],
    ['a DOCTYPE', `<!DOCTYPE a [<!ENTITY e "x">]>${A}`, 'document type'],
    ['a processing instruction', `<?x y?>${A}`, 'instruction'],
    ['an undeclared prefix', '<spid:Public/>', 'XML'],
    ['a control character', '<a xmlns="urn:a">\u0001</a>', 'XML'],
    ['nothing', ' ', 'one or more XML elements'],
    ['text', `${A}text`, 'no text between'],
    ['no namespace', '<a/>', 'needs a namespace'],
    ['a relative namespace', '<a:X xmlns:a="spid"/>', 'from verifying'],
    ['a space in a namespace', '<a xmlns="urn:a"><b xmlns="urn:b "/></a>', 'from verifying'],
    ['a Signature', `<a xmlns="urn:a"><Signature xmlns="${NS.ds}"/></a>`, 'holds a Signature'],
    ['a type whose prefix would be lost', `<a xmlns="urn:a" ${XSI} xmlns:t="urn:t" xsi:type="t:x"/>`, 'would be lost'],
  ])('%s is an error at each place', async (_, xml, text) => {
    const { problems } = await check(withExtensions(xml), { overrides: { authnRequest: { extensions: xml } } });
    expect(problems).toHaveLength(5);
    for (const problem of problems)
      expect(problem).toMatchObject({ code: 'CONFIG_INVALID_VALUE', message: expect.stringContaining(text) });
  });

  test('an element in the namespace of the Extensions element is an error', async () => {
    const { problems } = await check({
      authnRequest: { extensions: `<Extensions xmlns="${NS.samlp}">${A}</Extensions>` },
      publish: { extensions: `<Extensions xmlns="${NS.md}">${A}</Extensions>` },
    });
    expect(problems.map(({ message }) => /other than (\S+)\./.exec(message)[1]).sort()).toEqual([NS.md, NS.samlp]);
  });
});

test.each([
  ['2', 1],
  ['3', 0],
])(
  'an override that asks for SpidL%s, at an endpoint that asks for SpidL3, gives %i warnings',
  async (level, count) => {
    const asking = (name: string) => ({ requestedAuthnContext: { classes: [`https://www.spid.gov.it/SpidL${name}`] } });
    const { warnings } = await check(asking('3'), { overrides: asking(level) });
    expect(warnings.filter(({ message }) => message.includes('weaker AuthnContext'))).toHaveLength(count);
  },
);

describe('publish', () => {
  const CIE = '<Public xmlns="https://www.cartaidentita.interno.gov.it/saml-extensions"/>';

  test.each([
    [
      [{}, { extensions: '<a xmlns="urn:a"/>' }, { mailto: false }],
      [true, true, false],
    ],
    [
      [{}, { extensions: CIE }, { extensions: CIE, mailto: true }],
      [false, false, true],
    ],
  ])('a mail address has mailto: unless a contact is Italian, or it says otherwise: %#', async (settings, expected) => {
    const contacts = settings.map((more) => ({ type: 'other', email: 'a@example.org', ...more }));
    const metadata = await metadataOf(await spSite(home, { sp: { publish: { contacts } } }));
    expect([...metadata.matchAll(/<md:EmailAddress>(mailto:)?a@/g)].map(([, prefix]) => Boolean(prefix))).toEqual(
      expected,
    );
  });

  test('attribute sets follow requestedAttributes, only the first is the default, and no index repeats', async () => {
    const attributeSets = [{ attributes: ['sn'] }, { index: 99, name: 'eIDAS', attributes: ['name'] }];
    const metadata = await metadataOf(
      await spSite(home, { sp: { publish: { requestedAttributes: ['mail'], attributeSets } } }),
    );
    expect(
      [...metadata.matchAll(/<md:AttributeConsumingService ([^>]*)><[^>]*>(\w+)/g)].map((match) => match.slice(1)),
    ).toEqual([
      ['index="0" isDefault="true"', 'sp'],
      ['index="1"', 'sp'],
      ['index="99"', 'eIDAS'],
    ]);
    const { problems } = await check({
      publish: { requestedAttributes: ['mail'], attributeSets: [{ index: 0, attributes: ['sn'] }] },
    });
    expect(problems).toMatchObject([{ message: 'Two attribute sets have the index 0.' }]);
  });
});

describe('trimValues', () => {
  const padded = (value) => `\n\t ${value}\r\n `;
  const parts = (user) => ({
    subject: nameId(padded(user), { Format: FORMAT.emailAddress }),
    statement: samlAttribute('eppn', padded(user), padded('eve@other.example')) + samlAttribute('cn', ' A  B\u00a0'),
  });
  const whiteSpaceWarnings = (site) => site.logs.filter(({ event }) => event === 'white-space');

  test.each([
    ['the NameID', {}, { subject: nameId(padded('alice')) }],
    ['the user ID attribute', { userIdAttribute: 'uid' }, { statement: samlAttribute('uid', padded('alice')) }],
  ])('without it, %s keeps its white space, and the log names the setting', async (_, settings, indented) => {
    const site = await spSite(home, { sp: settings });
    expect((await tryLogin(site, (to) => home.login(to, indented))).session.userId).toBe(padded('alice'));
    expect(whiteSpaceWarnings(site)).toMatchObject([
      { code: 'NAME_ID_WHITE_SPACE', peer: home.entityId, fix: expect.stringContaining('trimValues') },
    ]);
  });

  test('values are trimmed before the scope check, and an indented LogoutRequest still matches', async () => {
    const site = await spSite(home, { peer: { trimValues: true, scopes: ['example.org'] } });
    expectRefusal(await tryLogin(site, (to) => home.login(to, parts('eve@other.example'))), 'SCOPE_MISMATCH');
    const user = 'alice@example.org';
    const { agent, session } = await tryLogin(site, (to) => home.login(to, parts(user)));
    expect(session).toMatchObject({ userId: user, attributes: { eppn: [user], cn: ['A  B\u00a0'] } });
    expect(whiteSpaceWarnings(site)).toEqual([]);

    const Destination = `${site.sp}/SingleLogoutService`;
    const request = home.message('LogoutRequest', { Destination }, parts(user).subject);
    await site
      .agent()
      .open(`${Destination}?${redirectQuery('SAMLRequest', request, { signer: home.signing })}`, home.url);
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });
});
