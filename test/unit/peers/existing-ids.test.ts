import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { loadOnce } from '../../../src/config/runtime/load-once.js';
import { broker, logInThroughBroker } from '../../support/broker.js';
import { postSoap, requestUrl, responseFor } from '../../support/flows.js';
import { FORMAT, MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { filePeer, idp, Site, template, user } from '../../support/site.js';
import { attributeIn, redirectQuery, statusOf, textIn } from '../../support/xml.js';

const IDP = 'https://idp.example.org';
const SP = 'https://sp.example.org/sp';
const wiki = new MockSp('wiki', { entityId: SP });
const shop = new MockSp('shop', { entityId: 'https://sp.example.org' });
const SALT = 'saltsaltsaltsalt';
const SCHEME = { scheme: 'shibboleth-base64', salt: SALT };
const TABLE = { tableFile: 'ids.csv' };
const BY_NUMBER = { format: 'persistent', from: 'number' };
const USERS = [
  user('alice', 'x', { number: ['1'], mail: ['alice@example.org'], shib: ['at1-Data'], ssp: ['jürgen'] }),
  user('bob', 'x', { number: ['2'], mail: ['bob@example.org'] }),
  user('twice', 'x', { number: ['3', '4'] }),
  user('none', 'x'),
];
const computed = (value, sp = SP) => createHash('sha1').update(`${sp}!${value}!${SALT}`).digest('base64');
const csv = (...rows) => ['sp,user,value,deactivationDate', ...rows].join('\n');

function create(settings, table = csv(), more = {}) {
  const objects = [
    idp({ entityId: IDP, userSourceId: 'users', peerSamlMetadataIds: ['wiki', 'shop'], ...more.idp }),
    template(settings),
    filePeer('wiki', more.peer),
    filePeer('shop'),
    ...(more.objects ?? []),
  ];
  const files = { ...wiki.files(), ...shop.files(), 'users/users.json': { users: USERS }, 'ids.csv': table };
  return Site.create(objects, { files: { ...files, ...more.files } });
}
const start = async (...args) => (await create(...args)).start();
const findingsOf = async (...args) =>
  (await loadOnce({ directory: (await create(...args)).folder.root, environment: {}, now: Date.now() })).findings;
const logIn = (site, username = 'alice', { peer = wiki, password = 'x', agent = site.agent(), ...options } = {}) =>
  responseFor(site, peer, agent, { credentials: { username, password }, ...options });
/** Returns the NameID's value, or else the code of the refusal. */
const idOf = async (site, ...args) => textIn((await logIn(site, ...args)) ?? '', 'NameID') ?? site.lastRefusal.code;
const valuesIn = (xml) => [...xml.matchAll(/>([^<]+)(?:<\/saml:NameID>)?<\/saml:AttributeValue>/g)].map(([, v]) => v);
const subject = (value) => `<saml:Subject>${nameId(value, { Format: FORMAT.persistent })}</saml:Subject>`;

/** Returns the mail address that an AttributeQuery gives, or else its status. */
async function query(site, value, peer = wiki, subjectXml = subject(value)) {
  const message = peer.sign(peer.message('AttributeQuery', {}, subjectXml));
  const { body } = await postSoap(site, `${site.idp}/AttributeService`, message);
  return valuesIn(body)[0] ?? statusOf(body).at(-1);
}

describe('a scheme', () => {
  const shibboleth = { from: 'shib', salt: 'AAECAwQFBgcICQoLDA0ODw==', saltEncoding: 'base64' };
  const simpleSaml = { from: 'ssp', salt: SALT };

  test.each([
    ['shibboleth-base64', shibboleth, wiki, 'Vl6z6K70iLc4AuBoNeb59Dj1rGw=', IDP],
    ['shibboleth-base32', shibboleth, wiki, 'KZPLH2FO6SELOOAC4BUDLZXZ6Q4PLLDM', IDP],
    ['simplesamlphp', simpleSaml, shop, '68acd6176a18484bad54032f0e326578010b3255', undefined],
    ['simplesamlphp-targeted', simpleSaml, shop, '25eec8e4c46fdd2fec420c13da3751f09737c715', IDP],
  ])(
    '%s gives its test vector and its product’s qualifiers, without a secret',
    async (scheme, more, peer, value, by) => {
      const attributes = [{ generate: 'eduPersonTargetedID' }];
      const site = await start({ nameId: { format: 'persistent', scheme, ...more }, attributes });
      const xml = await logIn(site, 'alice', { peer });
      expect([textIn(xml, 'NameID'), ...valuesIn(xml)]).toEqual([value, value]);
      expect([attributeIn(xml, 'NameQualifier'), attributeIn(xml, 'SPNameQualifier')]).toEqual([by, peer.entityId]);
    },
  );

  test('takes the qualifiers that the admin states', async () => {
    const settings = { ...BY_NUMBER, scheme: 'simplesamlphp', salt: SALT, nameQualifier: true, spNameQualifier: false };
    const xml = await logIn(await start({ nameId: settings }));
    expect([attributeIn(xml, 'NameQualifier'), attributeIn(xml, 'SPNameQualifier')]).toEqual([IDP, undefined]);
  });

  test('makes a scoped pairwise-id, and an eduPersonTargetedID as text', async () => {
    const attributes = [
      { generate: 'pairwise-id', scheme: 'shibboleth-base32', ...shibboleth, ...TABLE },
      { generate: 'eduPersonTargetedID', type: 'string', ...SCHEME, from: 'number' },
    ];
    const site = await start({ attributes }, csv(`${shop.entityId},at1-Data,STORED,`), {
      idp: { publish: { scopes: ['example.org'] } },
    });
    const xml = await logIn(site);
    expect(valuesIn(xml)).toEqual(['KZPLH2FO6SELOOAC4BUDLZXZ6Q4PLLDM@example.org', computed('1')]);
    expect(xml.match(/<saml:NameID/g)).toHaveLength(1);
    expect(valuesIn(await logIn(site, 'alice', { peer: shop }))[0]).toBe('STORED@example.org');
    site.folder.write('ids.csv', csv(`${SP},other,KZPLH2FO6SELOOAC4BUDLZXZ6Q4PLLDM,`));
    await site.reload();
    expect(await idOf(site)).toBe('USER_ID_CLASH');
  });

  test('refuses only the users who have no value or several', async () => {
    const site = await start({ nameId: { ...BY_NUMBER, ...SCHEME } });
    expect([await idOf(site, 'none'), await idOf(site, 'twice'), await idOf(site, 'bob')]).toEqual([
      'ATTRIBUTE_MISSING',
      'ATTRIBUTE_MISSING',
      computed('2'),
    ]);
  });

  test('reads the salt from a file or the environment, also for a peer’s own template, and never shows it', async () => {
    const own = template({ key: 'own', nameId: { ...BY_NUMBER, ...SCHEME, salt: { env: 'SALT' } } });
    const site = await create({ nameId: { ...BY_NUMBER, ...SCHEME, salt: { file: 'salt' } } }, csv(), {
      files: { salt: `${SALT}\n` },
      peer: { templateId: 'own' },
      objects: [own],
    });
    await site.start({ SALT });
    expect([await idOf(site), await idOf(site, 'alice', { peer: shop })]).toEqual([
      computed('1'),
      computed('1', shop.entityId),
    ]);
    const { problems } = await findingsOf({ nameId: { ...BY_NUMBER, salt: SALT } });
    expect(problems[0]).toMatchObject({ property: 'nameId.salt' });
    problems.push(...(await findingsOf({ nameId: { ...BY_NUMBER, ...SCHEME, salt: 1234509876 } })).problems);
    expect(JSON.stringify(problems)).not.toContain('1234509876');
    expect(JSON.stringify([site.logs, problems])).not.toContain(SALT);
  });

  test('is not reversed by treating the NameID as an attribute value', async () => {
    const site = await start({ nameId: { from: 'number', ...SCHEME } }, csv(), {
      peer: { allowQueriesForAnyUser: true },
    });
    expect(await query(site, '', wiki, `<saml:Subject>${nameId('1')}</saml:Subject>`)).toBe('UnknownPrincipal');
  });
});

describe('a table', () => {
  const both = { nameId: { ...BY_NUMBER, ...SCHEME, ...TABLE } };

  test('wins over the scheme for its SP and user, skips deactivated rows, and reloads', async () => {
    const site = await start(both, csv(`${SP},1,old,2020-01-01`, `${SP},1,stored,`, `${SP},2,gone,2020-01-01`));
    expect([await idOf(site), await idOf(site, 'bob'), await idOf(site, 'alice', { peer: shop })]).toEqual([
      'stored',
      computed('2'),
      computed('1', shop.entityId),
    ]);
    await site.afterReload(() => site.folder.write('ids.csv', csv(`${SP},1,newer,`)));
    expect(await idOf(site)).toBe('newer');
    await site.afterReload(() => site.folder.write('ids.csv', ''));
    expect(await idOf(site)).toBe('newer');
  });

  test.each([
    ['is deactivated', `${SP},1,${computed('1')},2020-01-01 10:00:00`],
    ['belongs to another user', `${SP},renamed,${computed('1')},`],
  ])('keeps the scheme from issuing a value that %s', async (_, row) => {
    const site = await start(both, csv(row));
    expect([await idOf(site), await idOf(site, 'bob')]).toEqual(['USER_ID_CLASH', computed('2')]);
  });

  test('without a scheme needs the secret, and leaves other users’ NameIDs as they were', async () => {
    const more = { idp: { persistentIdSecret: 'secret' } };
    const before = await idOf(await start({ nameId: BY_NUMBER }, '', more), 'bob');
    const settings = { nameId: { ...BY_NUMBER, ...TABLE } };
    const site = await start(settings, csv(`${SP},1,stored,`), more);
    expect([await idOf(site), await idOf(site, 'bob')]).toEqual(['stored', before]);
    expect((await findingsOf(settings)).problems).toMatchObject([{ property: 'persistentIdSecret' }]);
  });

  test('answers queries for its NameIDs before any login, until the row is deactivated or reassigned', async () => {
    const site = await start(both, csv(`${SP},1,a,`, `${SP},2,b,`));
    expect([await query(site, 'a'), await query(site, 'a', shop)]).toEqual(['alice@example.org', 'UnknownPrincipal']);
    await logIn(site);
    await logIn(site, 'bob');
    site.folder.write('ids.csv', csv(`${SP},1,a,2024-01-01`, `${SP},3,b,`));
    await site.reload();
    expect([await query(site, 'a'), await query(site, 'b')]).toEqual(['UnknownPrincipal', 'UnknownPrincipal']);
  });

  test('may have one value for different users at different SPs', async () => {
    const settings = { nameId: { format: 'persistent', expression: 'user.number', ...SCHEME, ...TABLE } };
    const site = await start(settings, csv(`${SP},1,same,`, `${shop.entityId},2,same,`));
    await logIn(site);
    await logIn(site, 'bob', { peer: shop });
    expect([await query(site, 'same'), await query(site, 'same', shop)]).toEqual([
      'alice@example.org',
      'bob@example.org',
    ]);
  });

  test('gives a NameID that serves as a requested Subject, and for logout', async () => {
    const site = await start(both, csv(`${SP},1,a,`));
    expect(statusOf(await logIn(site, 'bob', { body: subject('a') }))[0]).not.toBe('Success');
    const agent = site.agent();
    expect(statusOf(await logIn(site, 'alice', { agent, body: subject('a') }))).toEqual(['Success']);
    const Destination = `${site.idp}/SingleLogoutService`;
    const request = wiki.message('LogoutRequest', { Destination }, nameId('a', { Format: FORMAT.persistent }));
    const page = await agent.open(
      `${Destination}?${redirectQuery('SAMLRequest', request, { signer: wiki.signing })}`,
      wiki.url,
    );
    expect(statusOf(page.message.xml)).toEqual(['Success']);
    expect((await agent.get(requestUrl(site, wiki))).asksForPassword).toBe(true);
  });

  test('releases nothing in a query without the user’s consent', async () => {
    expect(await query(await start({ ...both, askConsent: true }, csv(`${SP},1,a,`)), 'a')).toBe('Success');
  });

  test('and the scheme are named by preview', async () => {
    const site = await create(both, csv(`${SP},1,stored,`));
    const preview = (words) => site.command(`preview --endpoint idp --peer wiki --user ${words}`);
    expect((await preview('alice')).stdout).toContain('from number, by line 2 of the table\n  stored\n');
    expect((await preview('bob --json')).json()).toMatchObject({
      nameId: computed('2'),
      nameIdOrigin: 'the scheme shibboleth-base64, because the table has no row',
      spNameQualifier: SP,
    });
  });
});

describe('users from elsewhere', () => {
  test.each([{ from: 'number' }, { expression: 'user.number' }, { expression: "'1'" }])(
    'of another source get neither a main user’s value nor a row, with %o',
    async (input) => {
      const site = await start(
        { nameId: { format: 'persistent', ...input, ...SCHEME, ...TABLE } },
        csv(`${SP},1,a,`, `${SP},spare!1,b,`),
        {
          idp: { userSourceIds: ['users', 'spare'] },
          objects: [{ type: 'FileUserSource', key: 'spare', file: 'users/spare.json' }],
          files: { 'users/spare.json': { users: [user('eve', 'y', { number: ['1'] })] } },
        },
      );
      expect([await idOf(site), await idOf(site, 'eve', { password: 'y' })]).toEqual(['a', computed('spare!1')]);
    },
  );

  test('of a broker keep their values with one upstream IdP, and are qualified with several', async () => {
    const [first, second] = [new MockIdp('first'), new MockIdp('second')];
    const sp = 'https://app.invalid/entity';
    const tableFile = { text: csv(`${sp},1,a,`, `${sp},${first.entityId}!1,b,`) };
    const idThrough = async (upstreams) => {
      const site = await broker(upstreams, { nameId: { ...BY_NUMBER, ...SCHEME, tableFile } });
      const parts = { statement: samlAttribute('number', '1') };
      return textIn((await logInThroughBroker(site, first, { parts })).answered, 'NameID');
    };
    expect([await idThrough([first]), await idThrough([first, second])]).toEqual([
      'a',
      computed(`${first.entityId}!1`, sp),
    ]);
  });
});

describe('check', () => {
  test.each([
    ['salt', { scheme: 'simplesamlphp' }],
    ['salt', { ...SCHEME, salt: '' }],
    ['salt', { ...SCHEME, salt: 'not*base64', saltEncoding: 'base64' }],
    ['salt', { ...SCHEME, salt: { env: 'UNSET' } }],
    ['scheme', { ...SCHEME, pairwise: false }],
    ['scheme', { ...SCHEME, format: 'transient' }],
    ['tableFile', { ...TABLE, fromImmutableId: true }],
    ['tableFile', { tableFile: 'missing.csv' }],
    ['nameQualifier', { nameQualifier: false }],
  ])('refuses %s in %o', async (property, settings) => {
    const more = { idp: { persistentIdSecret: 'secret' } };
    const { problems } = await findingsOf({ nameId: { format: 'persistent', ...settings } }, csv(), more);
    expect(problems[0]).toMatchObject({ property: `nameId.${property}` });
  });

  test('refuses a scheme on an attribute without generate, and a table for another IdP', async () => {
    expect((await findingsOf({ attributes: [{ name: 'mail', ...SCHEME }] })).problems[0].message).toContain('generate');
    const table = `localEntity,peerEntity,localId,persistentId\nurn:other,${SP},1,a`;
    expect((await findingsOf({ nameId: { ...BY_NUMBER, ...SCHEME, ...TABLE } }, table)).problems).toMatchObject([
      { property: 'entityId', received: 'urn:other' },
    ]);
  });

  test.each([
    [{}, 1],
    [{ from: 'uid' }, 1],
    [{ from: 'sAMAccountName' }, 1],
    [{ from: 'http://schemas.xmlsoap.org/ws/2005/05/identity/claims/upn' }, 1],
    [{ expression: 'user["urn:oid:0.9.2342.19200300.100.1.1"]' }, 1],
    [{ expression: 'user.mail.map(m, m.lowerAscii())' }, 1],
    [{ from: 'uid', fromImmutableId: false }, 0],
    [{ from: 'entryUUID' }, 0],
    [{ expression: 'user.objectGUID' }, 0],
  ])('warns of a reusable name in %o %i time(s)', async (input, count) => {
    for (const settings of [
      { nameId: { format: 'persistent', ...SCHEME, ...input } },
      { attributes: [{ generate: 'eduPersonTargetedID', ...SCHEME, ...input }] },
    ]) {
      const { problems, warnings } = await findingsOf(settings);
      expect([problems, warnings.filter(({ code }) => code === 'NAME_ID_REUSABLE').length]).toEqual([[], count]);
    }
  });

  test('warns of users who share the value that an expression picks', async () => {
    const files = { 'users/users.json': { users: [...USERS, user('copy', 'x', { number: ['2'] })] } };
    const nameId = { format: 'persistent', expression: 'user.number[0]', ...SCHEME };
    expect((await findingsOf({ nameId }, '', { files })).warnings).toMatchObject([{ code: 'CONFIG_CONFLICT' }]);
  });

  test('warns of users who share a value', async () => {
    const files = { 'users/users.json': { users: [...USERS, user('copy', 'x', { number: ['2'] })] } };
    const { warnings } = await findingsOf({ nameId: { ...BY_NUMBER, ...SCHEME } }, '', { files });
    expect(warnings.map(({ message }) => message).join()).toContain('"bob" and "copy" have the same value');
  });
});

test('a template’s sessionLifetimeSeconds sets SessionNotOnOrAfter, but never beyond the IdP’s session', async () => {
  const site = await start({ sessionLifetimeSeconds: 600 }, '', { idp: { sessionLifetimeSeconds: 1000 } });
  const agent = site.agent();
  const secondsAfter = (xml, name) =>
    (Date.parse(attributeIn(xml, 'SessionNotOnOrAfter')) - Date.parse(attributeIn(xml, name))) / 1000;
  expect(secondsAfter(await logIn(site, 'alice', { agent }), 'IssueInstant')).toBe(600);
  await site.change('SamlAssertionConstructionTemplate', 'template', { sessionLifetimeSeconds: 5000 });
  const { message } = await agent.get(requestUrl(site, wiki));
  expect(Math.abs(secondsAfter(message.xml, 'AuthnInstant') - 1000)).toBeLessThanOrEqual(1);
});
