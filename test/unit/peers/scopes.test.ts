import { readdirSync, rmSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { compileFullMatch } from '../../../src/util/patterns.js';
import { expectRefusal, postSoap, sessionOf, spSite } from '../../support/flows.js';
import { FORMAT, MockIdp, nameId, samlAttribute, scopeExtensions } from '../../support/mock-peers.js';
import { sp } from '../../support/site.js';
import { logInFrom, siteWith } from '../../support/sources.js';

const north = new MockIdp('north');
const south = new MockIdp('south');
const EPPN = 'urn:oid:1.3.6.1.4.1.5923.1.1.1.6';
const siteWithScopes = (scopes, options = {}) => spSite(north, { metadata: { scopes }, ...options });
const attributesOf = async (site, statement, peer = north) =>
  (await logInFrom(site, peer, { statement })).session?.attributes;
const keptValues = async (site, values, peer = north) =>
  (await attributesOf(site, samlAttribute(EPPN, ...values), peer))[EPPN];
const withNameId = (value, Format = FORMAT.emailAddress) => ({ subject: nameId(value, { Format }) });

describe('an IdP with the scope north.example', () => {
  let site;
  beforeAll(
    async () => (site = await siteWithScopes(['north.example'], { sp: { scopedAttributes: ['mail', 'upn'] } })),
  );

  test.each([
    ...['6', '9', '13'].map((last) => `urn:oid:1.3.6.1.4.1.5923.1.1.1.${last}`),
    ...['subject-id', 'pairwise-id'].flatMap((name) => [name, `urn:oasis:names:tc:SAML:attribute:${name}`]),
    ...['eduPersonPrincipalName', 'eduPersonScopedAffiliation', 'eduPersonUniqueId', 'EDUPERSONPRINCIPALNAME'],
    ...['urn:mace:dir:attribute-def:eduPersonPrincipalName', 'mail', 'urn:oid:0.9.2342.19200300.100.1.3', 'upn'],
  ])('has values of %s in other scopes dropped', async (name) => {
    const statement =
      samlAttribute(name, 'kim@south.example', 'kim@north.example') + samlAttribute('other', 'kim@south.example');
    expect(await attributesOf(site, statement)).toEqual({
      [name]: ['kim@north.example'],
      other: ['kim@south.example'],
    });
  });

  test('a scope must match the whole domain, ignoring ASCII case only', async () => {
    const bad = [
      'kim',
      'kim@',
      'kim@a.north.example',
      'kim@north.example.evil',
      'kim@north.example@south.example',
      'kim@south.example@north.example',
      'kim@north.example\n',
    ];
    expect(await keptValues(site, [...bad, 'kim@NORTH.example'])).toEqual(['kim@NORTH.example']);
    expect(await keptValues(await siteWithScopes(['kent.example']), ['kim@\u212Aent.example'])).toBeUndefined();
  });

  test('a Scope XML attribute is checked as part of the value', async () => {
    const statement = samlAttribute(EPPN, 'kim', 'lee', 'max@north.example')
      .replace('>max', ' Scope="north.example"$&')
      .replace('>kim', ' Scope="north.example"$&')
      .replace('>lee', ' Scope="south.example"$&');
    expect(await attributesOf(site, statement)).toEqual({ [EPPN]: ['kim@north.example', 'max@north.example'] });
  });

  test('the log names the attribute and the domain, and not the value', async () => {
    await keptValues(site, ['secret-name@west.example']);
    expect(site.logs.findLast(({ event }) => event === 'scope')).toMatchObject({
      level: 'warn',
      code: 'SCOPE_MISMATCH',
      peer: north.entityId,
      msg: expect.stringContaining(EPPN),
      expected: 'north.example',
      received: 'west.example',
    });
    expect(JSON.stringify(site.logs)).not.toContain('secret-name');
  });

  test('the NameID is not checked against a scope that comes only from the metadata', async () => {
    expect((await logInFrom(site, north, withNameId('kim@south.example'))).session.userId).toBe('kim@south.example');
  });
});

test('a scope on the EntityDescriptor applies too, and an IdP with no scopes is not checked', async () => {
  const metadata = north.metadata().replace('<md:IDPSSO', `${scopeExtensions(['north.example'])}$&`);
  const values = ['kim@south.example', 'kim@north.example'];
  expect(await keptValues(await spSite(north, { files: { 'metadata/north.xml': metadata } }), values)).toEqual([
    values[1],
  ]);
  expect(await keptValues(await siteWithScopes([]), values)).toEqual(values);
});

test('a regexp scope must match the whole domain, a literal scope is not a regexp, and matching work is bounded', async () => {
  const site = await siteWithScopes([/north\.example|[a-z]+\.north\.example/, /(a+)+b/, 'e.st']);
  const good = ['kim@north.example', 'kim@Lab.north.example'];
  expect(
    await keptValues(site, [
      ...good,
      'kim@north.example.evil',
      'kim@x-lab.north.example',
      'kim@east',
      `kim@${'a'.repeat(250)}`,
    ]),
  ).toEqual(good);
  expect(
    await keptValues(
      site,
      Array.from({ length: 100 }, (_, at) => `kim@${'a'.repeat(at + 1)}b`),
    ),
  ).toHaveLength(64);
});

test('an unsupported regexp scope matches nothing, and is reported', async () => {
  const site = await siteWithScopes([/(?=n).*/]);
  expect(await keptValues(site, ['kim@north.example'])).toBeUndefined();
  expect(site.logs).toContainEqual(expect.objectContaining({ msg: expect.stringContaining('matches nothing') }));
  await expect(siteWithScopes([], { peer: { scopes: [{ regexp: '(' }] } })).rejects.toThrow('matches nothing');
});

describe('scopes in the configuration', () => {
  const peer = { scopes: ['east.example', { regexp: '.+\\.east\\.example' }] };

  test('replace the scopes in the metadata, and also apply to an emailAddress NameID', async () => {
    const site = await siteWithScopes(['north.example'], { peer });
    expect(await keptValues(site, ['a@north.example', 'a@east.example', 'a@lab.east.example'])).toEqual([
      'a@east.example',
      'a@lab.east.example',
    ]);
    expectRefusal(await logInFrom(site, north, withNameId('kim@north.example')), 'SCOPE_MISMATCH');
    expect((await logInFrom(site, north, withNameId('kim@east.example'))).session.userId).toBe('kim@east.example');
    expect((await logInFrom(site, north, withNameId('kim@north.example', FORMAT.unspecified))).session).toBeDefined();
  });

  test('apply to a NameID of any format when several IdPs have unqualified user IDs', async () => {
    const site = await siteWith(sp({ qualifyUserIds: false }), {
      north: { file: north.metadata(), ...peer },
      south: { file: south.metadata() },
    });
    expectRefusal(await logInFrom(site, north, withNameId('kim@south.example', FORMAT.persistent)), 'SCOPE_MISMATCH');
  });

  test('refuse a login whose userIdAttribute is out of scope; an out-of-scope NameID is hidden but works for logout', async () => {
    const site = await siteWithScopes([], { peer, sp: { userIdAttribute: EPPN } });
    expectRefusal(
      await logInFrom(site, north, { statement: samlAttribute(EPPN, 'kim@south.example') }),
      'SCOPE_MISMATCH',
    );
    const { agent, session } = await logInFrom(site, north, {
      ...withNameId('kim@south.example'),
      statement: samlAttribute(EPPN, 'kim@east.example'),
    });
    expect(session).toMatchObject({ userId: 'kim@east.example', nameId: null });
    await postSoap(
      site,
      `${site.sp}/SingleLogoutService/SOAP`,
      north.sign(north.message('LogoutRequest', {}, nameId('kim@south.example'))),
    );
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });
});

test.each([[['north.example', 'south.example', 'new.example']], [[/.*/]], [[]]])(
  'an IdP that changes its scopes to %s cannot assert another IdP’s domain',
  async (scopes) => {
    const sources = {
      north: { url: north.metadata({ scopes: ['north.example'] }) },
      south: { url: south.metadata({ scopes: ['south.example'] }) },
    };
    const site = await siteWith(sp({ qualifyUserIds: true }), sources);
    await site.publish('north', north.metadata({ scopes }));
    const values = ['a@north.example', 'a@south.example', 'a@new.example'];
    expect([await keptValues(site, values), await keptValues(site, values, south)]).toEqual([
      [values[0], values[2]],
      [values[1]],
    ]);
  },
);

test('an IdP cannot claim a domain that another’s regexp matches, or a variant spelling, even after its cache is lost', async () => {
  const scopes = ['south.example', { regexp: '.+\\.south\\.example' }];
  const sources = {
    north: { url: north.metadata({ scopes: ['north.example'] }) },
    south: { file: south.metadata(), scopes },
  };
  const site = await siteWith(sp({ qualifyUserIds: true }), sources);
  site.takeDown('north');
  const cache = site.folder.path('metadata-cache');
  for (const name of readdirSync(cache)) if (name.endsWith('.cache')) rmSync(`${cache}/${name}`);
  await site.restart();
  await site.publish('north', north.metadata({ scopes: [/(?:.|\n)*/, 'south.example'] }));
  const others = ['lab.south.example', 'south.example', 'south.example ', 'south.example\n', 'south.example.'];
  expect(
    await keptValues(
      site,
      [...others, 'north.example'].map((domain) => `kim@${domain}`),
    ),
  ).toEqual(['kim@north.example']);
  expect(site.logs).toContainEqual(
    expect.objectContaining({ msg: expect.stringContaining('added the scope south.example') }),
  );
});

test.each(['(?i)[B-\u{1E942}]', '(?i)[B-\\x{1E942}]', '\\pL', `(${'a'.repeat(400)}){999}`, 'a'.repeat(513)])(
  'a regexp that could be slow to compile is refused (%#)',
  (pattern) => expect(() => compileFullMatch(pattern)).toThrow(/ASCII|too large/),
);

test('the regexps that federations use compile and match', () => {
  for (const pattern of [
    '^.+\\.example\\.edu$',
    '^([a-z0-9-]{1,63}\\.){0,1}example\\.edu$',
    '(?i)^[a-z]{1,63}\\.example\\.edu$',
  ])
    expect(compileFullMatch(pattern).test('lab.example.edu')).toBe(true);
});
