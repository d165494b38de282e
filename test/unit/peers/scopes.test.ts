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
const scoped = (scopes, options = {}) => spSite(north, { metadata: { scopes }, ...options });
const attributesOf = async (site, statement, peer = north) =>
  (await logInFrom(site, peer, { statement })).session?.attributes;
const kept = async (site, values, peer = north) =>
  (await attributesOf(site, samlAttribute(EPPN, ...values), peer))[EPPN];
const address = (value, Format = FORMAT.emailAddress) => ({ subject: nameId(value, { Format }) });

describe('an IdP with the scope north.example', () => {
  let site;
  beforeAll(async () => (site = await scoped(['north.example'], { sp: { scopedAttributes: ['mail', 'upn'] } })));

  test.each([
    ...['6', '9', '13'].map((last) => `urn:oid:1.3.6.1.4.1.5923.1.1.1.${last}`),
    ...['subject-id', 'pairwise-id'].flatMap((name) => [name, `urn:oasis:names:tc:SAML:attribute:${name}`]),
    ...['eduPersonPrincipalName', 'eduPersonScopedAffiliation', 'eduPersonUniqueId', 'EDUPERSONPRINCIPALNAME'],
    ...['urn:mace:dir:attribute-def:eduPersonPrincipalName', 'mail', 'urn:oid:0.9.2342.19200300.100.1.3', 'upn'],
  ])('keeps only its own values of %s', async (name) => {
    const statement =
      samlAttribute(name, 'kim@south.example', 'kim@north.example') + samlAttribute('other', 'kim@south.example');
    expect(await attributesOf(site, statement)).toEqual({
      [name]: ['kim@north.example'],
      other: ['kim@south.example'],
    });
  });

  test('a scope is the whole domain, in any ASCII case', async () => {
    const bad = [
      'kim',
      'kim@',
      'kim@a.north.example',
      'kim@north.example.evil',
      'kim@north.example@south.example',
      'kim@south.example@north.example',
      'kim@north.example\n',
    ];
    expect(await kept(site, [...bad, 'kim@NORTH.example'])).toEqual(['kim@NORTH.example']);
    expect(await kept(await scoped(['kent.example']), ['kim@\u212Aent.example'])).toBeUndefined();
  });

  test('a Scope attribute is part of the value', async () => {
    const statement = samlAttribute(EPPN, 'kim', 'lee', 'max@north.example')
      .replace('>max', ' Scope="north.example"$&')
      .replace('>kim', ' Scope="north.example"$&')
      .replace('>lee', ' Scope="south.example"$&');
    expect(await attributesOf(site, statement)).toEqual({ [EPPN]: ['kim@north.example', 'max@north.example'] });
  });

  test('the log names the attribute and the domain, and not the value', async () => {
    await kept(site, ['secret-name@west.example']);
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

  test('its NameID is not held to a scope that only the metadata states', async () => {
    expect((await logInFrom(site, north, address('kim@south.example'))).session.userId).toBe('kim@south.example');
  });
});

test('a scope on the entity counts too, and an IdP with none is not checked', async () => {
  const metadata = north.metadata().replace('<md:IDPSSO', `${scopeExtensions(['north.example'])}$&`);
  const values = ['kim@south.example', 'kim@north.example'];
  expect(await kept(await spSite(north, { files: { 'metadata/north.xml': metadata } }), values)).toEqual([values[1]]);
  expect(await kept(await scoped([]), values)).toEqual(values);
});

test('a pattern matches the whole domain, a literal is no pattern, and neither can take long', async () => {
  const site = await scoped([/north\.example|[a-z]+\.north\.example/, /(a+)+b/, 'e.st']);
  const good = ['kim@north.example', 'kim@Lab.north.example'];
  expect(
    await kept(site, [
      ...good,
      'kim@north.example.evil',
      'kim@x-lab.north.example',
      'kim@east',
      `kim@${'a'.repeat(250)}`,
    ]),
  ).toEqual(good);
  expect(
    await kept(
      site,
      Array.from({ length: 100 }, (_, at) => `kim@${'a'.repeat(at + 1)}b`),
    ),
  ).toHaveLength(64);
});

test('a pattern that cannot be used matches nothing, and is reported', async () => {
  const site = await scoped([/(?=n).*/]);
  expect(await kept(site, ['kim@north.example'])).toBeUndefined();
  expect(site.logs).toContainEqual(expect.objectContaining({ msg: expect.stringContaining('matches nothing') }));
  await expect(scoped([], { peer: { scopes: [{ regexp: '(' }] } })).rejects.toThrow('matches nothing');
});

describe('the admin’s scopes', () => {
  const peer = { scopes: ['east.example', { regexp: '.+\\.east\\.example' }] };

  test('replace the metadata’s, and hold a mail address as NameID', async () => {
    const site = await scoped(['north.example'], { peer });
    expect(await kept(site, ['a@north.example', 'a@east.example', 'a@lab.east.example'])).toEqual([
      'a@east.example',
      'a@lab.east.example',
    ]);
    expectRefusal(await logInFrom(site, north, address('kim@north.example')), 'SCOPE_MISMATCH');
    expect((await logInFrom(site, north, address('kim@east.example'))).session.userId).toBe('kim@east.example');
    expect((await logInFrom(site, north, address('kim@north.example', FORMAT.unspecified))).session).toBeDefined();
  });

  test('hold it in any format where IdPs share their user IDs', async () => {
    const site = await siteWith(sp({ qualifyUserIds: false }), {
      north: { file: north.metadata(), ...peer },
      south: { file: south.metadata() },
    });
    expectRefusal(await logInFrom(site, north, address('kim@south.example', FORMAT.persistent)), 'SCOPE_MISMATCH');
  });

  test('refuse a login that loses its userIdAttribute; a dropped NameID still serves for logout', async () => {
    const site = await scoped([], { peer, sp: { userIdAttribute: EPPN } });
    expectRefusal(
      await logInFrom(site, north, { statement: samlAttribute(EPPN, 'kim@south.example') }),
      'SCOPE_MISMATCH',
    );
    const { agent, session } = await logInFrom(site, north, {
      ...address('kim@south.example'),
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
  'an IdP that changes its own scopes to %s gains no other IdP’s domain',
  async (scopes) => {
    const sources = {
      north: { url: north.metadata({ scopes: ['north.example'] }) },
      south: { url: south.metadata({ scopes: ['south.example'] }) },
    };
    const site = await siteWith(sp({ qualifyUserIds: true }), sources);
    await site.publish('north', north.metadata({ scopes }));
    const values = ['a@north.example', 'a@south.example', 'a@new.example'];
    expect([await kept(site, values), await kept(site, values, south)]).toEqual([[values[0], values[2]], [values[1]]]);
  },
);

test('nor one under another’s pattern, nor a spelling of one, even with its cached copy lost', async () => {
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
    await kept(
      site,
      [...others, 'north.example'].map((domain) => `kim@${domain}`),
    ),
  ).toEqual(['kim@north.example']);
  expect(site.logs).toContainEqual(
    expect.objectContaining({ msg: expect.stringContaining('added the scope south.example') }),
  );
});

test.each(['(?i)[B-\u{1E942}]', '(?i)[B-\\x{1E942}]', '\\pL', `(${'a'.repeat(400)}){999}`, 'a'.repeat(513)])(
  'a pattern that could take long to compile is not compiled (%#)',
  (pattern) => expect(() => compileFullMatch(pattern)).toThrow(/ASCII|too large/),
);

test('the patterns that federations use are', () => {
  for (const pattern of [
    '^.+\\.example\\.edu$',
    '^([a-z0-9-]{1,63}\\.){0,1}example\\.edu$',
    '(?i)^[a-z]{1,63}\\.example\\.edu$',
  ])
    expect(compileFullMatch(pattern).test('lab.example.edu')).toBe(true);
});
