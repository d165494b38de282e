import { describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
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
import { key } from '../../support/keys.js';
import { MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { blocksIn } from '../../support/set-up.js';
import { filePeer, idp, idpAndSp, Site, sp, template, user } from '../../support/site.js';
import { statusOf, textIn, verifiesWithXmlCrypto } from '../../support/xml.js';

const peerSp = new MockSp('app');
const peerIdp = new MockIdp('corp');
const BOB = { credentials: { username: 'bob', password: 'builder' } };
const loginWithAttributes =
  (attributes, more = {}) =>
  (to) =>
    peerIdp.login(to, {
      statement: Object.entries(attributes)
        .map(([name, values]) => samlAttribute(name, ...values))
        .join(''),
      ...more,
    });

describe('the recipes in docs/rules.md', () => {
  const [maria, sent] = blocksIn('docs/rules.md', 'json').map((text) => JSON.parse(text));
  const [released, nameIds, access, incoming] = blocksIn('docs/rules.md', 'jsonc').map((block) =>
    block
      .trim()
      .split('\n\n')
      .map((recipe) =>
        /Gives (.*)\n(.*)/
          .exec(recipe)
          .slice(1)
          .map((text) => JSON.parse(text)),
      ),
  );
  const results = (recipes) => Object.fromEntries(recipes.map(([gives, { name }]) => [name, gives]));
  const rulesOf = (recipes) => recipes.map(([, rule]) => rule);

  test.each(access)(
    'give the documented results in a login and in signet preview, when allowed is %s',
    async (allowed, spPeer) => {
      const objects = idpAndSp({ template: { attributes: rulesOf(released), nameId: nameIds[0][1] }, spPeer });
      const site = await Site.create(objects, {
        files: { 'users/users.json': { users: [user('maria', 'wonderland', maria)] } },
      });
      const agent = (await site.spawn()).agent();
      const page = await agent.logIn(`${site.sp}/login`, { username: 'maria' });
      const preview = await signet([
        'preview',
        '--endpoint',
        'idp',
        '--peer',
        'sp',
        '--user',
        'maria',
        '--json',
        '--config',
        site.folder.root,
      ]);
      const expected = allowed
        ? { nameId: nameIds[0][0], attributes: results(released) }
        : { nameId: null, attributes: {} };
      expect([preview.status, preview.json()]).toMatchObject([
        allowed ? 0 : 1,
        { allowed, template: 'template', ...expected },
      ]);
      if (allowed) expect(await sessionOf(agent, site.sp)).toMatchObject(expected);
      else expect([page.code, preview.json().problem.code]).toEqual(['ACCESS_DENIED', 'ACCESS_DENIED']);
    },
  );

  test('give the documented results at an SP', async () => {
    const { session } = await tryLogin(
      await spSite(peerIdp, { peer: { attributes: rulesOf(incoming) } }),
      loginWithAttributes(sent),
    );
    const kept = Object.entries(sent).filter(([name]) => !name.endsWith('surname'));
    expect(session.attributes).toEqual({ ...results(incoming), ...Object.fromEntries(kept) });
  });
});

describe('at an IdP', () => {
  const query = async (site, name) => {
    const xml = peerSp.sign(peerSp.message('AttributeQuery', {}, `<saml:Subject>${nameId(name)}</saml:Subject>`));
    return (await postSoap(site, `${site.idp}/AttributeService`, xml)).body;
  };

  test.each([
    ['an attribute', { attributes: [{ name: 'm', expression: 'user.mail[0]' }] }, 'RULE_FAILED'],
    ['the NameID', { nameId: { expression: 'user.mail[0]' } }, 'RULE_FAILED'],
    ['a NameID with no value', { nameId: { expression: 'user.mail' } }, 'ATTRIBUTE_MISSING'],
    [
      'a mandatory attribute',
      { attributes: [{ name: 'm', expression: 'user.mail', mandatory: true }] },
      'ATTRIBUTE_MISSING',
    ],
    [
      'a type conversion',
      { attributes: [{ name: 'm', type: 'integer', expression: "size(user.mail) > 0 ? '1' : 'one'" }] },
      'RULE_FAILED',
    ],
  ])('a rule failure in %s refuses only the affected user', async (_, rules, code) => {
    const site = await idpSite(peerSp, { template: rules });
    const xml = await responseFor(site, peerSp, undefined, BOB);
    expect([statusOf(xml), xml.includes('<saml:Assertion'), site.lastRefusal.code]).toEqual([
      ['Responder'],
      false,
      code,
    ]);
    expect(statusOf(await responseFor(site, peerSp))).toEqual(['Success']);
  });

  test.each(["'staff' in user.groups", "user.mail[0] != ''", "userId == 'alice'"])(
    'the accessRule %s applies to logins, the list of applications and attribute queries',
    async (accessRule) => {
      const site = await idpSite(peerSp, { peer: { accessRule, allowQueriesForAnyUser: true } });
      for (const [credentials, isAllowed] of [
        [{ username: 'alice' }, true],
        [BOB.credentials, false],
      ]) {
        const agent = site.agent();
        const page = await agent.logIn(requestUrl(site, peerSp), { stopAt: peerSp.url, ...credentials });
        expect(page.message?.xml.includes('<saml:Assertion') ?? false).toBe(isAllowed);
        expect((await agent.get(`${site.idp}/`)).body.includes('login?sp=')).toBe(isAllowed);
        expect((await query(site, credentials.username)).includes('<saml:Assertion')).toBe(isAllowed);
      }
    },
  );

  test('an AttributeQuery does not treat a computed NameID as a username', async () => {
    const site = await idpSite(peerSp, {
      template: { nameId: { expression: "userId == 'bob' ? 'alice' : 'other'" } },
      peer: { allowQueriesForAnyUser: true },
    });
    expect(statusOf(await query(site, 'alice'))).toContain('UnknownPrincipal');
  });

  test('the Response and assertion signatures both cover the namespace prefix of an xsi:type', async () => {
    const values = {
      string: 'a',
      integer: '-7',
      boolean: '0',
      dateTime: '2024-02-29T23:59:59.5+02:00',
      anyURI: 'urn:a',
      base64Binary: 'YQ==',
    };
    const attributes = Object.entries(values).map(([type, value]) => ({ name: type, type, value }));
    const xml = await responseFor(await idpSite(peerSp, { template: { attributes } }), peerSp);
    expect([...xml.matchAll(/xsi:type="xs:(\w+)">([^<]*)/g)].map((match) => match.slice(1))).toEqual(
      Object.entries(values),
    );
    const rebound = xml.replace('xmlns:xs="http://www.w3.org/2001/XMLSchema"', 'xmlns:xs="urn:other"');
    expect([xml, rebound].map((text) => verifiesWithXmlCrypto(text, key('idp signing'), 2))).toEqual([true, false]);
    expect(xml.match(/PrefixList="xs"/g)).toHaveLength(2);
    expect(await responseFor(await idpSite(peerSp), peerSp)).not.toContain('PrefixList');
  });

  test.each([{ idp: { encryptAssertions: true } }, { encrypt: true }])(
    'an attribute with an xsi:type can be encrypted and decrypted: %j',
    async ({ encrypt, ...more }) => {
      const site = await Site.start(
        idpAndSp({ ...more, template: { attributes: [{ name: 'mail', type: 'string', encrypt }] } }),
      );
      expect((await site.agent().logIn(`${site.sp}/login`)).body).toContain('alice@example.org');
    },
  );

  test.each([
    ['integer', '1.0'],
    ['boolean', 'True'],
    ['dateTime', '2023-02-29T00:00:00Z'],
    ['dateTime', '2024-01-01'],
    ['anyURI', 'a b'],
    ['anyURI', '%zz'],
    ['base64Binary', 'YQ'],
  ])('the attribute type %s refuses the value %s', async (type, value) => {
    await expect(idpSite(peerSp, { template: { attributes: [{ name: 'a', type, value }] } })).rejects.toThrow(
      /of the attribute’s type/,
    );
  });
});

describe('at an SP', () => {
  test('an IdP cannot bypass a rule by sending an attribute with the rule’s name', async () => {
    const site = await spSite(peerIdp, {
      peer: {
        attributes: [
          { name: 'groups', expression: "user.teams.map(t, 'corp:' + t)" },
          { name: 'mail', from: 'email' },
        ],
      },
    });
    expect(
      (await tryLogin(site, loginWithAttributes({ groups: ['admins'], mail: ['root@example.org'], other: ['x'] })))
        .session.attributes,
    ).toEqual({ other: ['x'] });
  });

  test('scopes are checked on both the input and the output of a rule', async () => {
    const attributes = [
      { name: 'login', from: 'eppn' },
      { name: 'mail', from: 'email' },
    ];
    const site = await spSite(peerIdp, {
      sp: { scopedAttributes: ['mail'], userIdAttribute: 'mail' },
      peer: { scopes: ['own.example'], attributes },
    });
    const { session } = await tryLogin(
      site,
      loginWithAttributes({
        eppn: ['a@other.example', 'a@own.example'],
        email: ['a@other.example', 'a@own.example'],
        mail: ['b@other.example'],
      }),
    );
    expect(session).toMatchObject({
      userId: 'a@own.example',
      attributes: { login: ['a@own.example'], mail: ['a@own.example'] },
    });
    expectRefusal(await tryLogin(site, loginWithAttributes({ email: ['a@other.example'] })), 'SCOPE_MISMATCH');
  });

  test('a user ID that a rule derives from the NameID ignores the IdP’s own attribute, and needs an in-scope NameID', async () => {
    const other = new MockIdp('other');
    const attributes = [
      { name: 'uid', expression: "userId.lowerAscii() + '!'" },
      { name: 'copy', expression: 'userId' },
    ];
    const site = await Site.start(
      [
        sp({ peerSamlMetadataIds: ['corp', 'other'], qualifyUserIds: false, userIdAttribute: 'uid' }),
        filePeer('corp', { scopes: ['own.example'], attributes }),
        filePeer('other'),
      ],
      { files: { ...peerIdp.files(), ...other.files() } },
    );
    const logInAs = (name) =>
      tryLogin(
        site,
        loginWithAttributes({ uid: ['boss@other.example'] }, { subject: nameId(name) }),
        `?idp=${peerIdp.entityId}`,
      );
    expect((await logInAs('Eve@own.example')).session).toMatchObject({
      userId: 'eve@own.example!',
      attributes: { copy: ['eve@own.example!'] },
    });
    expectRefusal(await logInAs('boss@other.example'), 'RULE_FAILED');
    expect(site.lastRefusal.msg).toContain('no single userId');
  });

  test('a repeated user ID value counts once, and a missing one gives USER_ID_MISSING, not a scope error', async () => {
    const peer = {
      scopes: ['own.example'],
      attributes: [{ name: 'copy', expression: "user.uid == [] ? '' : userId" }],
    };
    const site = await spSite(peerIdp, { sp: { userIdAttribute: 'uid' }, peer });
    expect((await tryLogin(site, loginWithAttributes({ uid: ['al', 'al'] }))).session.attributes.copy).toEqual(['al']);
    const { session } = await tryLogin(site, loginWithAttributes({ eppn: ['al@other.example'] }));
    expect([session, site.lastRefusal.code]).toEqual([undefined, 'USER_ID_MISSING']);
  });

  test('the accessRule sees the attributes that rules produce, and ends a session that no longer satisfies it', async () => {
    const site = await spSite(peerIdp, {
      peer: { attributes: [{ name: 'groups', from: 'teams' }], accessRule: "user.groups[0] == 'staff'" },
    });
    expectRefusal(await tryLogin(site, loginWithAttributes({ teams: ['guests'] })), 'ACCESS_DENIED');
    expectRefusal(await tryLogin(site, loginWithAttributes({ groups: ['staff'] })), 'RULE_FAILED');
    const { agent, session } = await tryLogin(site, loginWithAttributes({ teams: ['staff'] }));
    expect(session.userId).toBe('alice');
    await site.change('SamlMetadata', peerIdp.name, { accessRule: "userId != 'alice'" });
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });

  test('a broker’s session is subject to the upstream IdP’s accessRule, and signet preview finds its user', async () => {
    const site = await Site.start(
      [
        sp({ peerSamlMetadataIds: [peerIdp.name] }),
        idp({ userSourceId: 'up', peerSamlMetadataIds: [peerSp.name] }),
        { type: 'SamlUserSource', key: 'up', endpointId: 'sp' },
        template(),
        filePeer(peerIdp.name, { accessRule: "userId == 'alice'" }),
        filePeer(peerSp.name),
      ],
      { files: { ...peerIdp.files(), ...peerSp.files() }, server: { store: { directory: 'state' } } },
    );
    const agent = site.agent();
    const begin = () => agent.open(requestUrl(site, peerSp), peerIdp.url);
    const response = peerIdp.login({ sp: site.sp, requestId: (await begin()).message.id });
    const { message } = await agent.follow(
      agent.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse: Buffer.from(response).toString('base64') }),
      peerSp.url,
    );
    const name = textIn(message.xml, 'NameID');
    const preview = await signet([
      'preview',
      '--endpoint',
      'idp',
      '--peer',
      peerSp.name,
      '--user',
      name,
      '--json',
      '--config',
      site.folder.root,
    ]);
    expect(preview.json()).toMatchObject({ nameId: name, attributes: { mail: ['alice@example.org'] } });
    expect(statusOf((await agent.get(requestUrl(site, peerSp))).message.xml)).toEqual(['Success']);
    await site.change('SamlMetadata', peerIdp.name, { accessRule: "userId != 'alice'" });
    expect((await agent.get(requestUrl(site, peerSp))).location).toContain(peerIdp.url);
  });
});

test('once the work budget is used up, the list of applications still shows the SPs whose rules were not evaluated', async () => {
  const apps = Array.from({ length: 30 }, (_, index) => new MockSp(`app${index}`));
  const keys = apps.map((_, index) => `app${index}`);
  const groups = Array.from({ length: 1000 }, (_, index) => `group ${index}`.padEnd(40, '.'));
  const accessRule = "user.groups.exists(g, g.matches('^a+b$'))";
  const listedWith = async (limits) => {
    const site = await Site.start(
      [idp({ peerSamlMetadataIds: keys }), template(), ...keys.map((name) => filePeer(name, { accessRule }))],
      {
        files: Object.assign(
          { 'users/users.json': { users: [user('alice', 'wonderland', { groups })] } },
          ...apps.map((app) => app.files()),
        ),
        server: { limits },
      },
    );
    const { status, body } = await site.agent().logIn(`${site.idp}/login`);
    return { status, listed: keys.filter((name) => body.includes(`${name}.invalid`)) };
  };
  expect(await listedWith({})).toEqual({ status: 200, listed: [] });
  const { status, listed } = await listedWith({ requestWorkPercent: 1 });
  expect({ status, last: listed.at(-1) }).toEqual({ status: 200, last: 'app29' });
});
