import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { PROJECT, signet } from '../../support/command.js';
import { RESEARCH } from '../../support/federation.js';
import {
  expectRefusal,
  idpSite,
  postSoap,
  requestUrl,
  responseFor,
  sessionOf,
  spSite,
  tryLogin,
} from '../../support/flows.js';
import { issue, key, keystoreFile, pems } from '../../support/keys.js';
import { FORMAT, keyDescriptor, MockIdp, MockSp, nameId, samlAttribute, status } from '../../support/mock-peers.js';
import { metadataServer, serveHttp } from '../../support/net.js';
import { filePeer, keystore, METADATA_PATH, idpAndSp, Site, sp } from '../../support/site.js';
import { signedAggregate, siteWith, userFrom } from '../../support/sources.js';
import {
  attributeIn,
  encryptXml,
  instant,
  NS,
  redirectQuery,
  statusOf,
  textIn,
  verifiesWithXmlCrypto,
} from '../../support/xml.js';

const app = new MockSp('app');
const home = new MockIdp('home');
const check = async (site: Site) => (await signet(['check', '--json', '--config', site.folder.root])).json();

describe('publish', () => {
  const shared = {
    displayName: { en: 'Example & Co', de: 'Beispiel' },
    description: 'For tests',
    logoUrl: 'https://example.org/logo.png',
    privacyStatementUrl: 'https://example.org/privacy',
    organization: { name: 'Example', url: 'https://example.org' },
    contacts: [
      { type: 'technical', email: 'it@example.org' },
      { type: 'security', email: 'mailto:cert@example.org', name: 'CERT' },
    ],
  };
  const objects = idpAndSp({
    idp: {
      publish: {
        ...shared,
        scopes: ['example.org'],
        supportedEntityCategories: [RESEARCH],
        errorUrl: 'https://example.org/help',
      },
    },
    sp: {
      publish: {
        ...shared,
        entityCategories: [RESEARCH],
        subjectId: 'any',
        requestedAttributes: ['groups', { name: 'mail', required: true }],
      },
    },
    template: { entityCategories: [RESEARCH], onlyRequestedAttributes: 'required' },
  });
  const server = { publicUrl: 'https://login.example.org' };

  test('its settings appear in signed metadata, and Signet’s own IdP and SP act on them', async () => {
    const site = await (await Site.create(objects)).spawn();
    const agent = site.agent({ headers: { 'accept-language': 'de', 'sec-fetch-dest': 'document' } });
    const ofIdp = (await agent.get(site.idp + METADATA_PATH)).body;
    const ofSp = (await agent.get(site.sp + METADATA_PATH)).body;
    expect([verifiesWithXmlCrypto(ofIdp, key('idp signing')), verifiesWithXmlCrypto(ofSp, key('sp signing'))]).toEqual([
      true,
      true,
    ]);
    expect(ofIdp.match(/regexp="false">example.org</g)).toHaveLength(2);
    for (const part of [
      'xml:lang="de">Beispiel<',
      'contactType="other" remd:contactType="http://refeds.org/metadata/contactType/security"',
      '>mailto:cert@example.org<',
      'entity-category-support',
      'errorURL="https://example.org/help"',
    ])
      expect(ofIdp).toContain(part);
    expect(ofSp).toMatch(/FriendlyName="mail" Name="urn:oid:0.9.2342.19200300.100.1.3" [^>]*isRequired="true"/);
    const form = await agent.open(`${site.sp}/login`);
    expect(form.body).toContain('Beispiel');
    await agent.follow(
      agent.post(form.form.action, { ...form.form.fields, username: 'alice', password: 'wonderland' }),
    );
    const again = await agent.get(form.url);
    expect([again.forms, again.body]).toEqual([[], expect.stringContaining('Beispiel')]);
    expect((await sessionOf(agent, site.sp)).attributes).toEqual({ mail: ['alice@example.org'] });
  });

  test('check lists unmet saml2int requirements, but only when publish is set', async () => {
    const saml2intFixes = async (all, options = {}) =>
      (await check(await Site.create(all, options))).warnings
        .filter(({ code }) => code === 'SAML2INT_UNMET')
        .map(({ fix }) => fix);
    expect([await saml2intFixes(objects, { server }), await saml2intFixes(idpAndSp())]).toEqual([[], []]);
    expect(await saml2intFixes(idpAndSp({ idp: { publish: {} } }))).toEqual([
      'Give publicUrl and each service URL https.',
      ...['displayName', 'logoUrl', 'contacts', 'scopes', 'errorUrl'].map((name) => `Set publish.${name}.`),
    ]);
    expect(
      await saml2intFixes(
        idpAndSp({ sp: { entityId: 'wiki', publish: { ...shared, privacyStatementUrl: undefined } } }),
        {
          server,
        },
      ),
    ).toEqual(['Set entityId before you register it.', 'Set publish.privacyStatementUrl.', 'Set publish.subjectId.']);
  });
});

describe('validUntil', () => {
  const metadataValidFor = (seconds?: number) => home.metadata({ root: { validUntil: seconds && instant(seconds) } });

  test('maxValidityDays refuses a missing, past or too distant validUntil, and the last good copy stays in use', async () => {
    const site = await siteWith(sp(), { home: { url: metadataValidFor(86_400), maxValidityDays: 2 } });
    const codes = [];
    for (const seconds of [undefined, -1, 2 * 86_400 + 60, 2 * 86_400 - 60])
      codes.push(await site.publish('home', metadataValidFor(seconds)));
    expect(codes).toEqual(['METADATA_VALIDITY_TOO_LONG', 'METADATA_EXPIRED', 'METADATA_VALIDITY_TOO_LONG', undefined]);
    expect(await userFrom(site, home)).toBe('alice');
    const file = await Site.create([sp({ peerSamlMetadataIds: ['home'] }), filePeer('home', { maxValidityDays: 2 })], {
      files: home.files(),
    });
    expect((await check(file)).problems).toMatchObject([{ code: 'METADATA_VALIDITY_TOO_LONG' }]);
  });

  test('validUntilSkewSeconds allows for the publisher’s clock', async () => {
    const site = await siteWith(sp(), { home: { url: metadataValidFor(-100), validUntilSkewSeconds: 180 } });
    expect([await userFrom(site, home), await site.publish('home', metadataValidFor(-200))]).toEqual([
      'alice',
      'METADATA_EXPIRED',
    ]);
  });
});

describe('a peer’s declared algorithms', () => {
  const declare = (name: string, uri: string, more = '') =>
    `<${name} xmlns="urn:oasis:names:tc:SAML:metadata:algsupport" Algorithm="${uri}"${more}/>`;
  const [signing, digest] = ['SigningMethod', 'DigestMethod'].map((name) => (uri, more?) => declare(name, uri, more));
  const usedIn = (xml: string, name: string) =>
    [
      ...new Set([...xml.matchAll(new RegExp(`${name} [^>]*Algorithm="[^#]*#([^"]*)`, 'g'))].map((match) => match[1])),
    ].join();

  test.each([
    [
      'restrict the signature and digest algorithms',
      { entityExtensions: signing(`${NS.more}rsa-sha512`) + digest(`${NS.more}sha384`) },
      {},
      'rsa-sha512 sha384',
    ],
    [
      'leave the default in use if they include it',
      { entityExtensions: signing(`${NS.more}rsa-sha512`) + signing(`${NS.more}rsa-sha256`) },
      {},
      'rsa-sha256 sha256',
    ],
    [
      'are taken from the role descriptor in preference to the EntityDescriptor',
      { entityExtensions: signing(`${NS.more}rsa-sha256`), extensions: signing(`${NS.more}rsa-sha384`) },
      {},
      'rsa-sha384 sha384',
    ],
    [
      'are skipped if the key is below their MinKeySize',
      { entityExtensions: signing(`${NS.more}rsa-sha256`, ' MinKeySize="3072"') + signing(`${NS.more}rsa-sha384`) },
      {},
      'rsa-sha384 sha384',
    ],
    [
      'never enable SHA-1',
      { entityExtensions: signing(`${NS.ds}rsa-sha1`) + digest(`${NS.ds}sha1`) },
      {},
      'rsa-sha256 sha256',
    ],
    [
      'are overridden by an explicit signatureAlgorithm',
      { entityExtensions: signing(`${NS.more}rsa-sha512`) },
      { signatureAlgorithm: 'RSA_SHA256' },
      'rsa-sha256 sha256',
    ],
  ])('%s', async (_, metadata, own, expected) => {
    const xml = await responseFor(await idpSite(app, { metadata, idp: own }), app);
    expect(`${usedIn(xml, 'SignatureMethod')} ${usedIn(xml, 'DigestMethod')}`).toBe(expected);
  });

  const method = (uri: string, content = '') =>
    `<md:EncryptionMethod Algorithm="${uri}">${content}</md:EncryptionMethod>`;
  test.each([
    [method(`${NS.xenc11}aes128-gcm`) + method(`${NS.xenc11}rsa-oaep`), 'aes128-gcm,rsa-oaep sha1 mgf1sha1'],
    [
      method(`${NS.xenc}rsa-oaep-mgf1p`, `<ds:DigestMethod Algorithm="${NS.xenc}sha256"/>`),
      'aes256-gcm,rsa-oaep-mgf1p sha256 ',
    ],
    [method(`${NS.xenc}rsa-1_5`) + method(`${NS.xenc}tripledes-cbc`), 'aes256-gcm,rsa-oaep-mgf1p sha1 '],
  ])('restrict the encryption algorithms, but never select a weak one: %s', async (methods, expected) => {
    const site = await idpSite(app, {
      idp: { encryptAssertions: true },
      metadata: { keys: keyDescriptor(undefined, [app.signing], methods) },
    });
    const xml = (await responseFor(site, app)).replace(/^.*<saml:EncryptedAssertion/, '');
    expect(['EncryptionMethod', 'DigestMethod', 'MGF'].map((name) => usedIn(xml, name)).join(' ')).toBe(expected);
  });
});

describe('blockedAlgorithms', () => {
  const encrypted = (options) => (to) =>
    home.response(to, encryptXml('EncryptedAssertion', home.sign(home.assertion(to)), key('sp decryption'), options));
  test.each([
    ['RSA_SHA256', (to) => home.login(to)],
    ['SHA256', (to) => home.login(to)],
    ['AES_128_CBC', encrypted({ cipher: 'aes128-cbc' })],
    ['RSA_OAEP', encrypted({})],
  ])('refuses %s, and does not publish it', async (name, make) => {
    const site = await spSite(home);
    const published = async () =>
      (await site.agent().get(site.sp + METADATA_PATH)).body.match(/<(alg:\w+|md:EncryptionMethod) /g).length;
    const before = await published();
    expect((await tryLogin(site, make)).session).toBeDefined();
    await site.change('SamlSPEndpoint', 'sp', { blockedAlgorithms: [name] });
    expectRefusal(await tryLogin(site, make), 'ALGORITHM_BLOCKED');
    expect(await published()).toBe(before - 1);
  });

  test('applies to Redirect signatures and outgoing messages, and configuring a blocked algorithm is an error', async () => {
    const site = await idpSite(app, {
      idp: { encryptAssertions: true, blockedAlgorithms: ['RSA_SHA256', 'RSA_OAEP', 'AES_256_GCM'] },
    });
    expect((await site.agent().get(requestUrl(site, app, { signer: app.signing }))).code).toBe('ALGORITHM_BLOCKED');
    expect(await responseFor(site, app)).toMatch(/rsa-sha384.*aes192-gcm.*xmlenc11#rsa-oaep"/);
    await expect(site.change('SamlIdPEndpoint', 'idp', { signatureAlgorithm: 'RSA_SHA256' })).rejects.toThrow(
      'which blockedAlgorithms lists',
    );
  });
});

test.each([
  ['RSA_OAEP', 'sha1', undefined],
  ['RSA_OAEP', 'sha256', undefined],
  ['RSA_OAEP_11', 'sha1', 'sha1'],
  ['RSA_OAEP_11', 'sha256', 'sha1'],
])('%s with the digest %s and MGF1 with SHA-1 goes both ways', async (keyEncryptionAlgorithm, oaepDigest, oaepMask) => {
  const site = await Site.start(
    idpAndSp({ idp: { encryptAssertions: true, keyEncryptionAlgorithm, oaepDigest, oaepMask } }),
  );
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  expect(agent.messages.at(-1).xml).toMatch(
    new RegExp(`rsa-oaep[^>]*><ds:DigestMethod Algorithm="[^"]*#${oaepDigest}"`),
  );
  expect(await sessionOf(agent, site.sp)).toBeDefined();
});

describe('extensions', () => {
  const extensionsWithAssertion = () =>
    `<samlp:Extensions><x:Token xmlns:x="urn:x" x:a="1">${home.sign(home.assertion({ sp: 'urn:else', subject: nameId('mallory') }))}</x:Token></samlp:Extensions>`;
  const response = (to, assertion) =>
    home.response(to, assertion, { 'xmlns:y': 'urn:y', 'y:b': 2 }, extensionsWithAssertion() + status());

  test('never make a request or a signed Response fail, and nothing is read from them', async () => {
    expect(
      statusOf(await responseFor(await idpSite(app), app, undefined, { body: extensionsWithAssertion() })),
    ).toEqual(['Success']);
    const site = await spSite(home);
    expect((await tryLogin(site, (to) => home.sign(response(to, home.sign(home.assertion(to)))))).session.userId).toBe(
      'alice',
    );
    expectRefusal(await tryLogin(site, (to) => home.sign(response(to, home.assertion(to)))), 'ASSERTION_NOT_SIGNED');
  });

  test('an assertion in the Extensions of an unsigned Response is refused', async () => {
    expectRefusal(
      await tryLogin(await spSite(home), (to) => response(to, home.sign(home.assertion(to)))),
      'ASSERTION_MULTIPLE',
    );
  });
});

test('times may be off by clockSkewSeconds, either way, and by no more', async () => {
  const site = await spSite(home, { sp: { clockSkewSeconds: 300 } });
  const codeFor = async (conditions) => (await tryLogin(site, (to) => home.login(to, { conditions }))).code;
  expect([await codeFor({ NotBefore: instant(280) }), await codeFor({ NotOnOrAfter: instant(-280) })]).toEqual([
    undefined,
    undefined,
  ]);
  expect([await codeFor({ NotBefore: instant(320) }), await codeFor({ NotOnOrAfter: instant(-320) })]).toEqual([
    'ASSERTION_NOT_YET_VALID',
    'ASSERTION_EXPIRED',
  ]);
});

test('a message with a DTD is refused', async () => {
  expectRefusal(await tryLogin(await spSite(home), (to) => `<!DOCTYPE a []>${home.login(to)}`), 'XML_DTD_FORBIDDEN');
});

test.each([301, 302, 307])(
  'metadata is fetched through a %i redirect, and its signer’s certificate may have expired',
  async (code) => {
    const signer = issue('old federation', { type: 'rsa-2048', notBefore: 0, notAfter: 1000 });
    const final = await metadataServer(signedAggregate([home.metadata()], {}, signer));
    const { url } = await serveHttp((_, response) => response.writeHead(code, { location: final.url }).end());
    const source = { type: 'SamlMetadata', key: 'home', url, signerCertificateFile: { text: pems(signer) } };
    expect(await userFrom(await Site.start([sp({ peerSamlMetadataIds: ['home'] }), source]), home)).toBe('alice');
  },
);

test('a certificate in metadata is only its key, and of several for encryption one is used', async () => {
  const expired = issue('lapsed', { type: 'rsa-2048', notBefore: 0, notAfter: 1000 });
  const peer = new MockIdp('home', { signing: expired });
  expect(await userFrom(await spSite(peer), peer)).toBe('alice');
  const keys = [key('curve', 'ec-256'), expired, app.signing].map((one) => keyDescriptor('encryption', [one])).join('');
  const xml = await responseFor(await idpSite(app, { idp: { encryptAssertions: true }, metadata: { keys } }), app);
  expect(xml).toContain(app.signing.certificate.summary.base64);
});

test('an attribute may have any name and NameFormat, and a value any type or none', async () => {
  const rule = { name: 'any <text> at all', nameFormat: 'urn:example:format', value: '7', type: 'integer' };
  const site = await Site.start(idpAndSp({ template: { attributes: [rule, { name: 'mail' }] } }));
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  expect(agent.messages.at(-1).xml).toContain('NameFormat="urn:example:format"');
  expect((await sessionOf(agent, site.sp)).attributes).toEqual({ [rule.name]: ['7'], mail: ['alice@example.org'] });
});

test('an SP asks for persistent or transient, for no format, or sends no NameIDPolicy, and takes what comes as it is', async () => {
  const site = await spSite(home);
  const policyWith = async (changes) => {
    await site.change('SamlSPEndpoint', 'sp', changes);
    const { xml } = (await site.agent().get(`${site.sp}/login`)).message;
    return xml.includes('NameIDPolicy') ? (attributeIn(xml, 'Format') ?? 'no format') : 'no policy';
  };
  expect([
    await policyWith({}),
    await policyWith({ nameIdFormat: 'transient' }),
    await policyWith({ sendNameIdPolicy: false }),
  ]).toEqual(['no format', FORMAT.transient, 'no policy']);
  for (const Format of [FORMAT.persistent, FORMAT.transient]) {
    const { session } = await tryLogin(site, (to) => home.login(to, { subject: nameId('a@B/+=', { Format }) }));
    expect([session.userId, session.nameIdFormat]).toEqual(['a@B/+=', Format]);
  }
});

test('an SP asks for its requestedAuthnContext, and refuses another', async () => {
  const classes = ['urn:example:strong', 'urn:example:stronger'];
  const site = await spSite(home, { sp: { requestedAuthnContext: { classes } } });
  expect((await site.agent().get(`${site.sp}/login`)).message.xml).toMatch(
    /Comparison="exact".*>urn:example:strong<.*>urn:example:stronger</,
  );
  expect((await tryLogin(site, (to) => home.login(to, { context: classes[1] }))).session).toBeDefined();
  expectRefusal(await tryLogin(site, (to) => home.login(to)), 'AUTHN_CONTEXT_UNAVAILABLE');
});

test('an IdP decrypts a logout’s EncryptedID with a previous key, and answers at the ResponseLocation', async () => {
  const files = {
    'keys/idp.p12': keystoreFile({ signing: key('idp signing'), decryption: key('idp decryption'), old: key('old') }),
  };
  files['metadata/app.xml'] = app.metadata().replaceAll('/slo"', `/slo" ResponseLocation="${app.url}/done"`);
  const site = await idpSite(app, {
    files,
    idp: { keystore: keystore('idp-keys', { previousDecryptionKeyAliases: ['old'] }) },
  });
  const agent = site.agent();
  const Destination = `${site.idp}/SingleLogoutService`;
  await responseFor(site, app, agent);
  const request = app.message('LogoutRequest', { Destination }, encryptXml('EncryptedID', nameId('alice'), key('old')));
  const { message } = await agent.get(
    `${Destination}?${redirectQuery('SAMLRequest', request, { signer: app.signing })}`,
  );
  expect([message.binding, message.to, statusOf(message.xml)]).toEqual(['Redirect', `${app.url}/done`, ['Success']]);
  expect((await agent.open(requestUrl(site, app), app.url)).asksForPassword).toBe(true);
});

test('values of 256 characters of any kind arrive unchanged', async () => {
  const site = await spSite(home);
  const long = '𝔘<&é \t'.repeat(43);
  const { session } = await tryLogin(site, (to) =>
    home.login(to, { subject: nameId(long), statement: samlAttribute(long, long) }),
  );
  expect([session.nameId, session.attributes]).toEqual([long, { [long]: [long] }]);
});

test('sendAllRefusals answers the SP in place of an error page, but only at an ACS in its metadata', async () => {
  const site = await idpSite(app, { peer: { requireAttributes: { groups: ['nobody'] } } });
  const outcomes = async () =>
    (
      await Promise.all(
        [{}, { ForceAuthn: 'maybe' }, { AssertionConsumerServiceURL: 'https://evil.invalid' }].map((header) =>
          site.agent().logIn(requestUrl(site, app, { header }), { stopAt: app.url }),
        ),
      )
    ).map((page) => page.code ?? statusOf(page.message.xml).join());
  expect(await outcomes()).toEqual(['ACCESS_DENIED', 'MESSAGE_INVALID', 'ACS_UNKNOWN']);
  await site.change('SamlIdPEndpoint', 'idp', { sendAllRefusals: true });
  expect(await outcomes()).toEqual(['Responder,RequestDenied', 'Requester,RequestDenied', 'ACS_UNKNOWN']);
});

describe('an asynchronous LogoutRequest', () => {
  const body = `<samlp:Extensions><Asynchronous xmlns="urn:oasis:names:tc:SAML:2.0:protocol:ext:async-slo"/></samlp:Extensions>${nameId('alice')}`;
  const loggedIn = async (asyncLogout) => {
    const site = await idpSite(app, { idp: { asyncLogout } });
    const agent = site.agent();
    await responseFor(site, app, agent);
    return { site, agent, isOver: async () => (await agent.open(requestUrl(site, app), app.url)).asksForPassword };
  };

  test.each([
    [undefined, undefined, false],
    [undefined, 'back', true],
    [true, 'back', false],
    [false, undefined, true],
  ])(
    'with asyncLogout %s and the RelayState %s ends the session, and is answered: %s',
    async (asyncLogout, relayState, isAnswered) => {
      const { site, agent, isOver } = await loggedIn(asyncLogout);
      const Destination = `${site.idp}/SingleLogoutService`;
      const page = await agent.get(
        `${Destination}?${redirectQuery('SAMLRequest', app.message('LogoutRequest', { Destination }, body), { signer: app.signing, relayState })}`,
      );
      expect([page.message ? attributeIn(page.message.xml, 'Destination') : page.heading, await isOver()]).toEqual([
        isAnswered ? `${app.url}/slo` : 'Logged out',
        true,
      ]);
      expect((await agent.get(site.idp + METADATA_PATH)).body.includes('aslo:supportsAsynchronous="true"')).toBe(
        asyncLogout === true,
      );
    },
  );

  test('over SOAP ends the session, and is answered with an empty envelope', async () => {
    const { site, isOver } = await loggedIn(undefined);
    const answer = await postSoap(
      site,
      `${site.idp}/SingleLogoutService/SOAP`,
      app.sign(app.message('LogoutRequest', {}, body)),
    );
    expect([answer.status, textIn(answer.body, 'Issuer'), await isOver()]).toEqual([200, undefined, true]);
  });
});

test('each of the 66 requirements in docs/federations.md names a test that exists', () => {
  const rows = [...readFileSync(`${PROJECT}docs/federations.md`, 'utf8').matchAll(/^\| ([A-Z]+\d\d) .*$/gm)];
  expect(new Set(rows.map((row) => row[1])).size).toBe(66);
  for (const [row, id] of rows) {
    const named = [...row.matchAll(/`([\w/-]+)`: “([^”]+)”/g)];
    expect(named, id).not.toEqual([]);
    for (const [, file, title] of named)
      expect(readFileSync(`${PROJECT}test/${file}.test.ts`, 'utf8').includes(title), `${id}: ${title}`).toBe(true);
  }
});
