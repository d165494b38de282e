import { beforeAll, describe, expect, test } from 'vitest';
import { broker, logInThroughBroker } from '../../support/broker.js';
import { signet } from '../../support/command.js';
import { expectRefusal, idpSite, requestUrl, responseFor, sessionOf, spSite, tryLogin } from '../../support/flows.js';
import { FORMAT, MockIdp, MockSp, nameId } from '../../support/mock-peers.js';
import { idpAndSp, Site, user } from '../../support/site.js';
import { attributeIn, ENVELOPED, NS, statusOf } from '../../support/xml.js';

const idp = new MockIdp('idp');
const app = new MockSp('app');
const prefilledUsername = ({ body }) => /name="username"[^>]* value="([^"]*)"/.exec(body)[1];

describe('a Response', () => {
  let site;
  beforeAll(async () => (site = await spSite(idp)));

  test.each([
    ['<n>Admins</n><i>42</i>', '<n>Admins</n><i>42</i>'],
    ['\n Ad<!-- x --><b a="1"/><![CDATA[<mins>]]>\n', 'Ad<b a="1"></b>&lt;mins&gt;'],
    [`\n ${nameId('id')}\n`, 'id'],
    [`x${nameId('id')}`, `x<saml:NameID xmlns:saml="${NS.saml}">id</saml:NameID>`],
    ['<saml:NameID>a<b>c</b></saml:NameID>', `<saml:NameID xmlns:saml="${NS.saml}">a<b>c</b></saml:NameID>`],
  ])('with the AttributeValue content %j gives the attribute value %j', async (content, value) => {
    const statement = `<saml:Attribute Name="a"><saml:AttributeValue>${content}</saml:AttributeValue></saml:Attribute>`;
    expect((await tryLogin(site, (to) => idp.login(to, { statement }))).session.attributes).toEqual({ a: [value] });
  });

  test('has a Scope attribute appended to each non-empty AttributeValue, after trimming white space', async () => {
    const values = ['\n kim\n', ''].map(
      (text) => `<saml:AttributeValue Scope="x.example">${text}</saml:AttributeValue>`,
    );
    const { session } = await tryLogin(site, (to) =>
      idp.login(to, { statement: `<saml:Attribute Name="a">${values.join('')}</saml:Attribute>` }),
    );
    expect(session.attributes.a).toEqual(['kim@x.example', '']);
  });

  test('has an unencrypted assertion verified with the namespaces that inclusive canonicalisation inherits', async () => {
    const form = 'http://www.w3.org/TR/2001/REC-xml-c14n-20010315';
    const inclusive = { reference: { transforms: [ENVELOPED, form] } };
    const signedInPlace = (to) => idp.sign(idp.response(to, idp.assertion(to)), 'Assertion', inclusive);
    const signedStandalone = (to) => idp.response(to, idp.sign(idp.assertion(to), 'Assertion', inclusive));
    expect((await tryLogin(site, signedInPlace)).session).toBeDefined();
    expectRefusal(await tryLogin(site, signedStandalone), 'DIGEST_MISMATCH');
  });

  test('whose NameID has child elements is refused', async () => {
    expectRefusal(
      await tryLogin(site, (to) => idp.login(to, { subject: '<saml:NameID>ad<x>min</x></saml:NameID>' })),
      'MESSAGE_INVALID',
    );
  });

  test('is refused if its Issuer, or that of its assertion, has a Format other than entity', async () => {
    const as = (format) => (xml) => xml.replace('<saml:Issuer>', `<saml:Issuer Format="${format}">`);
    const entity = as('urn:oasis:names:tc:SAML:2.0:nameid-format:entity');
    const other = as(FORMAT.persistent);
    const none = (xml) => xml;
    const attempt = (outer, inner) =>
      tryLogin(site, (to) => outer(idp.response(to, idp.sign(inner(idp.assertion(to))))));
    expect((await attempt(entity, entity)).session).toBeDefined();
    expectRefusal(await attempt(other, none), 'ISSUER_MISMATCH');
    expectRefusal(await attempt(none, other), 'ISSUER_MISMATCH');
  });

  test('may repeat an Id on extension elements, unless a signature Reference could point to it', async () => {
    const extended = (id) => (to) =>
      idp
        .login(to, { header: { ID: '_own' } })
        .replace(
          '<samlp:Status>',
          `<samlp:Extensions xmlns:x="urn:x"><x:a Id="${id}"/><x:b Id="${id}"/></samlp:Extensions>$&`,
        );
    expectRefusal(await tryLogin(site, extended('_own')), 'XML_DUPLICATE_ID');
    expect((await tryLogin(site, extended('1'))).session).toBeDefined();
  });

  test.each([
    [
      'Entra ID’s spn: audience',
      (to) => idp.login(to, { sp: 'spn:1234', acs: `${to.sp}/AssertionConsumerService` }),
      'entityId to "spn:1234"',
    ],
    [
      'an unknown canonicalisation',
      (to) => idp.login(to).replace(NS.exclusive, 'urn:other'),
      'use exclusive canonicalisation',
    ],
    [
      'a ds:Object in the signature',
      (to) => idp.login(to).replace('</ds:Signature>', '<ds:Object/>$&'),
      'leave out the Object',
    ],
    ['an empty Reference URI', (to) => idp.login(to).replace(/URI="[^"]*/, 'URI="'), 'Reference’s URI'],
  ])('with %s is refused, and the log suggests a specific fix', async (_, make, fix) => {
    expect(site.causeOf((await tryLogin(site, make)).page).fix).toContain(fix);
  });
});

describe('an AuthnRequest’s Subject', () => {
  const withSubject = (content) => ({ body: `<saml:Subject>${content}</saml:Subject>` });
  const subjectConfirmation = (method, data = '') =>
    `<saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:${method}">${data}</saml:SubjectConfirmation>`;
  const ADDRESS = nameId('ALICE@Example.org', { Format: FORMAT.emailAddress });
  const SUCCESS = ['Success'];
  const AUTHN_FAILED = ['Responder', 'AuthnFailed'];
  const UNKNOWN_PRINCIPAL = ['Requester', 'UnknownPrincipal'];
  const persistent = { format: 'persistent' };

  test.each([
    ['the NameID in a different letter case', { nameId: { format: 'emailAddress' }, attributes: [] }, ADDRESS, SUCCESS],
    ['an email address that is released to the SP', { nameId: persistent }, ADDRESS, SUCCESS],
    ['an email address that is not released to the SP', { attributes: [{ name: 'groups' }] }, ADDRESS, AUTHN_FAILED],
    [
      'a username that is released to the SP',
      { nameId: persistent, attributes: [{ name: 'uid', expression: 'userId' }] },
      nameId('alice'),
      SUCCESS,
    ],
    ['a BaseID', {}, '<saml:BaseID/>', UNKNOWN_PRINCIPAL],
    ['a username that is not released to the SP', { nameId: persistent }, nameId('alice'), AUTHN_FAILED],
    [
      'a username when the SP’s NameID is an email address',
      { nameId: { format: 'emailAddress' } },
      nameId('alice'),
      AUTHN_FAILED,
    ],
    ['a group name that is released to the SP', {}, nameId('staff'), AUTHN_FAILED],
    [
      'an email address as a persistent NameID',
      { nameId: persistent },
      nameId('alice@example.org', { Format: FORMAT.persistent }),
      AUTHN_FAILED,
    ],
    [
      'a NameID Format that is not issued to the SP',
      {},
      nameId('alice', { Format: FORMAT.persistent }),
      UNKNOWN_PRINCIPAL,
    ],
    ['another IdP’s NameQualifier', {}, nameId('alice', { NameQualifier: 'urn:other' }), UNKNOWN_PRINCIPAL],
    ['another SP’s SPNameQualifier', {}, nameId('alice', { SPNameQualifier: 'urn:other' }), UNKNOWN_PRINCIPAL],
    [
      'the SP’s own SPNameQualifier and a bearer SubjectConfirmation',
      {},
      nameId('alice', { SPNameQualifier: app.entityId }) + subjectConfirmation('bearer'),
      SUCCESS,
    ],
    ['holder-of-key', {}, nameId('alice') + subjectConfirmation('holder-of-key'), UNKNOWN_PRINCIPAL],
    [
      'another Recipient',
      {},
      subjectConfirmation('bearer', '<saml:SubjectConfirmationData Recipient="https://other.invalid"/>'),
      UNKNOWN_PRINCIPAL,
    ],
  ])('with %s gets the expected status', async (_, template, subject, status) => {
    const site = await idpSite(app, { template, idp: { persistentIdSecret: 'secret' } });
    expect(statusOf(await responseFor(site, app, undefined, withSubject(subject)))).toEqual(status);
  });

  test('prefills the username in preference to a login_hint, and the user can log in with that name', async () => {
    const site = await idpSite(app);
    const hint = `&login_hint=${encodeURIComponent('"><b>')}`;
    const agent = site.agent();
    const urls = [
      requestUrl(site, app) + hint,
      `${site.idp}/login?x${hint}`,
      `${requestUrl(site, app)}${hint}${hint}`,
      `${requestUrl(site, app)}&login_hint=%0A`,
    ];
    expect(await Promise.all(urls.map(async (url) => prefilledUsername(await site.agent().get(url))))).toEqual([
      '&quot;&gt;&lt;b&gt;',
      '&quot;&gt;&lt;b&gt;',
      '',
      '',
    ]);
    const form = await agent.get(requestUrl(site, app, withSubject(ADDRESS)) + hint);
    expect(prefilledUsername(form)).toBe('ALICE@Example.org');
    expect(
      statusOf((await agent.submit(form, { username: prefilledUsername(form), password: 'wonderland' })).message.xml),
    ).toEqual(SUCCESS);
  });

  test('an email address logs in only if it identifies one user, and shares that user’s throttle count', async () => {
    const users = [
      user('a', 'pw', { mail: ['a@x.example', 'team@x.example', 'c@x.example'] }),
      user('b', 'pw', { mail: 'team@x.example' }),
      user('c@x.example', 'pw'),
    ];
    const site = await Site.start(idpAndSp(), {
      files: { 'users/users.json': { users } },
      server: { throttle: { attemptsPerAccount: 2 } },
    });
    const as = async (username, password = 'pw') => {
      const agent = site.agent();
      const { status } = await agent.logIn(`${site.sp}/login`, { username, password });
      return (await sessionOf(agent, site.sp))?.userId ?? status;
    };
    expect([await as('A@x.example'), await as('team@x.example'), await as('c@x.example')]).toEqual([
      'a',
      401,
      'c@x.example',
    ]);
    expect([await as('a', 'no'), await as('a@x.example', 'no'), await as('a@x.example')]).toEqual([401, 401, 401]);
    expect(site.lastRefusal.code).toBe('LOGIN_THROTTLED');
  });
});

describe('a requested ACS URL that differs from the registered one in its query string', () => {
  const withAcsUrl = (url, signer = app.signing) => ({ header: { AssertionConsumerServiceURL: url }, signer });
  const acsWithQuery = `${app.acs}?next=%2Fa&b=c`;

  test('is used only if the AuthnRequest is signed and the peer has allowVaryingAcsQuery', async () => {
    const site = await idpSite(app, { peer: { allowVaryingAcsQuery: true } });
    const { message, form } = await site
      .agent()
      .logIn(requestUrl(site, app, withAcsUrl(acsWithQuery)), { stopAt: app.url });
    expect([
      form.action,
      ...['Destination', 'Recipient'].map((name) => attributeIn(message.xml, name).replace('&amp;', '&')),
    ]).toEqual([acsWithQuery, acsWithQuery, acsWithQuery]);
    const relative = await site
      .agent()
      .logIn(requestUrl(site, app, withAcsUrl('https:app.invalid/acs?a')), { stopAt: app.url });
    expect(relative.body).toContain(`action="${app.acs}?a"`);
    const otherUrls = [
      `${app.acs}/x?a`,
      `${app.acs}?a#b`,
      `https://evil.invalid/acs?a`,
      `https://app.invalid@evil.invalid/acs?a`,
      `http://app.invalid/acs?a`,
    ];
    for (const options of [withAcsUrl(acsWithQuery, null), ...otherUrls.map((url) => withAcsUrl(url))])
      expect((await site.agent().get(requestUrl(site, app, options))).code).toBe('ACS_UNKNOWN');
  });

  test('is refused by default, with a fix that names allowVaryingAcsQuery', async () => {
    const site = await idpSite(app);
    expect(site.causeOf(await site.agent().get(requestUrl(site, app, withAcsUrl(acsWithQuery))))).toMatchObject({
      code: 'ACS_UNKNOWN',
      fix: expect.stringContaining('allowVaryingAcsQuery'),
    });
  });
});

describe('an SP', () => {
  test.each(['Redirect', 'POST'])(
    'forwards a login_hint over the %s binding as a parameter, outside the AuthnRequest',
    async (requestBinding) => {
      const site = await spSite(idp, { sp: { requestBinding } });
      const { message } = await site.agent().get(`${site.sp}/login?login_hint=a%2Bb%26c@x.example`);
      expect([message.fields.login_hint, message.xml.includes('x.example')]).toEqual(['a+b&c@x.example', false]);
    },
  );

  test('of a broker forwards the requested Subject as login_hint, through the IdP selection page', async () => {
    const site = await broker([idp, new MockIdp('second')]);
    const agent = site.agent();
    const { body } = await agent.get(
      requestUrl(site, app, { body: `<saml:Subject>${nameId('kim@x.example')}</saml:Subject>` }),
    );
    const { message } = await agent.get(/href="([^"]*idp\.invalid[^"]*)"/.exec(body)[1].replaceAll('&amp;', '&'));
    expect(message.fields.login_hint).toBe('kim@x.example');
  });

  test('can leave out Scoping and NameIDPolicy for one peer', async () => {
    const site = await broker([idp]);
    const parts = async () =>
      (await logInThroughBroker(site, idp, { request: { body: '<samlp:Scoping ProxyCount="3"/>' } })).asked.match(
        /<samlp:(Scoping|NameIDPolicy)/g,
      );
    expect(await parts()).toHaveLength(2);
    await site.change('SamlMetadata', 'idp', { overrides: { sendScoping: false, sendNameIdPolicy: false } });
    expect(await parts()).toBeNull();
  });
});

test.each([
  [undefined, false],
  [app.signing, true],
])('inspect says whether an accepted request was signed', async (signer, signed) => {
  const site = await idpSite(app);
  const inspect = (...more) =>
    signet(['inspect', '-', '--config', site.folder.root, '--endpoint', 'idp', ...more], {
      input: requestUrl(site, app, { signer }),
    });
  const { stdout } = await inspect();
  expect([stdout.includes('accepted unsigned'), stdout.includes('verified: true')]).toEqual([!signed, signed]);
  expect((await inspect('--json')).json()).toMatchObject({ accepted: true, verified: true, signed });
});
