import { describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { attributesIn, CATEGORY, entityAttribute, RESEARCH } from '../../support/federation.js';
import { idpSite, postSoap, responseFor, spSite, tryLogin } from '../../support/flows.js';
import { consumersAt, FORMAT, MockIdp, MockSp, nameId, samlAttribute } from '../../support/mock-peers.js';
import { filePeer, idp, Site, template, user, USERS } from '../../support/site.js';
import { loginAttributes, signedAggregate, siteWith } from '../../support/sources.js';
import { attributes, NS, statusOf, textIn } from '../../support/xml.js';

const app = new MockSp('app');
const other = new MockSp('other');
const OID = {
  mail: 'urn:oid:0.9.2342.19200300.100.1.3',
  eppn: 'urn:oid:1.3.6.1.4.1.5923.1.1.1.6',
  targeted: 'urn:oid:1.3.6.1.4.1.5923.1.1.1.10',
};
const [SUBJECT_ID, PAIRWISE_ID] = ['subject-id', 'pairwise-id'].map(
  (name) => `urn:oasis:names:tc:SAML:attribute:${name}`,
);
const IDENTIFIERS = { persistentIdSecret: 'secret', publish: { scopes: ['example.org'] } };

describe('by entity category', () => {
  const inCategory = app.metadata({ entityExtensions: entityAttribute(CATEGORY, 'urn:other', RESEARCH) });
  const group = `<md:Extensions>${entityAttribute(CATEGORY, RESEARCH)}</md:Extensions>`;
  const certified = app.metadata({ entityExtensions: entityAttribute('urn:certified', 'gold') });
  test.each([
    ['a file', { file: inCategory }, 'mail'],
    ['a signed aggregate', { url: signedAggregate([inCategory, other.metadata()]), signed: true }, 'mail'],
    ['an enclosing signed EntitiesDescriptor', { url: signedAggregate([group, app.metadata()]), signed: true }, 'mail'],
    ['another entity attribute', { file: certified }, 'salary'],
    ['an unsigned URL, the category is ignored', { url: inCategory }, 'groups'],
    [
      'a pinned but unsigned URL, the entity attribute is ignored',
      { url: certified, entityIds: [app.entityId] },
      'groups',
    ],
    [
      'an entity attribute with another Name, the same value is ignored',
      { file: app.metadata({ entityExtensions: entityAttribute(`${CATEGORY}-support`, RESEARCH) }) },
      'groups',
    ],
  ])('from %s', async (_, source, expected) => {
    const objects = [
      template({ attributes: [{ name: 'groups' }] }),
      template({ key: 'research', entityCategories: [RESEARCH], attributes: [{ name: 'mail' }] }),
      template({ key: 'gold', entityAttributes: { 'urn:certified': ['gold'] }, attributes: [{ name: 'salary' }] }),
    ];
    const site = await siteWith(
      idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['research', 'gold', 'template'] }),
      { source },
      { objects },
    );
    expect(await loginAttributes(site, app)).toBe(expected);
  });
});

describe('by RequestedAttribute', () => {
  const requested = (Name: string, more = {}, ...values: string[]) =>
    `<md:RequestedAttribute xmlns:saml="${NS.saml}"${attributes({ Name, ...more })}>${values.map((value) => `<saml:AttributeValue>${value}</saml:AttributeValue>`).join('')}</md:RequestedAttribute>`;
  const services = [
    `<md:AttributeConsumingService index="3">${requested('groups', {}, 'staff', 'root')}${requested('salary')}</md:AttributeConsumingService>`,
    `<md:AttributeConsumingService index="7" isDefault="true">${requested(OID.mail, { isRequired: true })}${requested('groups')}${requested('x', { FriendlyName: 'phone' })}</md:AttributeConsumingService>`,
  ];
  const metadata = { consumers: consumersAt(app.acs) + services.join('') };
  const rules = [
    { name: 'mail' },
    { name: 'groups' },
    { name: 'phone', value: '1' },
    { name: 'absent', mandatory: true },
  ];
  const siteFor = (onlyRequestedAttributes, more = {}) =>
    idpSite(app, { metadata, template: { onlyRequestedAttributes, attributes: rules }, ...more });
  const withIndex = (site, index) =>
    responseFor(site, app, undefined, { header: { AttributeConsumingServiceIndex: index } });

  test('the default service or the one with the index narrows the template, down to values, and never widens it', async () => {
    const site = await siteFor(true);
    expect(attributesIn(await withIndex(site, undefined))).toEqual({
      mail: ['alice@example.org'],
      groups: ['staff', 'admins'],
    });
    expect(attributesIn(await withIndex(site, 3))).toEqual({ groups: ['staff'] });
    for (const index of [4, 'x'])
      expect(statusOf(await withIndex(site, index))).toEqual(['Requester', 'RequestUnsupported']);
    const query = app.sign(app.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
    expect(Object.keys(attributesIn((await postSoap(site, `${site.idp}/AttributeService`, query)).body))).toEqual([
      'mail',
      'groups',
    ]);
  });

  test('"required" releases only the attributes with isRequired', async () => {
    expect(Object.keys(attributesIn(await responseFor(await siteFor('required'), app)))).toEqual(['mail']);
  });

  test('an SP that asks for nothing gets nothing, and without the setting an index is ignored', async () => {
    expect(attributesIn(await responseFor(await siteFor(true, { metadata: {} }), app))).toEqual({});
    expect(Object.keys(attributesIn(await withIndex(await idpSite(app, { metadata }), 'x')))).toEqual([
      'mail',
      'groups',
    ]);
  });

  test.each([
    ['subject-id', [SUBJECT_ID]],
    ['any', [PAIRWISE_ID]],
    ['none', []],
  ])('subject-id:req "%s" counts as a request', async (requirement, names) => {
    const site = await idpSite(app, {
      idp: IDENTIFIERS,
      metadata: { entityExtensions: entityAttribute('urn:oasis:names:tc:SAML:profiles:subject-id:req', requirement) },
      template: {
        onlyRequestedAttributes: true,
        attributes: [{ generate: 'subject-id' }, { generate: 'pairwise-id' }],
      },
    });
    expect(Object.keys(attributesIn(await responseFor(site, app)))).toEqual(names);
  });
});

describe('generated identifiers', () => {
  const alice = { ...USERS[0], id: 'person-1' };
  const generated = ['subject-id', 'pairwise-id', 'eduPersonTargetedID'].map((generate) => ({ generate }));
  const objects = (more = {}) => [
    idp({ peerSamlMetadataIds: ['app', 'other'], ...IDENTIFIERS, ...more }),
    template({ nameId: { format: 'persistent' }, attributes: generated }),
    filePeer('app'),
    filePeer('other'),
  ];
  const files = { ...app.files(), ...other.files(), 'users/users.json': { users: [alice] } };

  test('have the standard names and formats, never change, and only subject-id is the same at two SPs', async () => {
    const site = await (await Site.create(objects(), { files })).spawn();
    const first = await responseFor(site, app);
    const second = await responseFor(site, other);
    expect(attributesIn(first)).toEqual({
      [SUBJECT_ID]: ['c31a2f8f0e78031fd28b00ffcc616f9c25df30d8@example.org'],
      [PAIRWISE_ID]: ['b60e97397a303837a8eac21461bb0432aead0a1e@example.org'],
      [OID.targeted]: [textIn(first, 'NameID')],
    });
    expect(first).toContain(
      `<saml:AttributeValue><saml:NameID Format="${FORMAT.persistent}" NameQualifier="${site.idp}" SPNameQualifier="${app.entityId}">`,
    );
    expect(first).toContain(
      `FriendlyName="subject-id" Name="${SUBJECT_ID}" NameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:uri"`,
    );
    expect(
      Object.keys(attributesIn(first)).filter((name) => attributesIn(first)[name][0] === attributesIn(second)[name][0]),
    ).toEqual([SUBJECT_ID]);
  });

  test('subject-id follows the immutable ID, and not the user name', async () => {
    const site = await Site.start(objects(), { files });
    const idOf = async (entry) => {
      site.folder.write('users/users.json', { users: [entry] });
      await site.reload();
      return attributesIn(await responseFor(site, app, undefined, { credentials: { username: entry.name } }))[
        SUBJECT_ID
      ][0];
    };
    const original = await idOf(alice);
    expect(
      [await idOf({ ...alice, name: 'renamed' }), await idOf({ ...alice, id: 'person-2' })].map(
        (id) => id === original,
      ),
    ).toEqual([true, false]);
  });

  test.each([['persistentIdSecret'], ['publish']])('need %s', async (property) => {
    const site = await Site.create(objects({ [property]: undefined }), { files });
    const { problems } = (await signet(['check', '--json', '--config', site.folder.root])).json();
    expect(problems).toContainEqual(
      expect.objectContaining({ property, message: expect.stringContaining('generates subject-id') }),
    );
  });
});

describe('standardNames', () => {
  test('sends short names as their OIDs, and only when it is set', async () => {
    const files = {
      'users/users.json': {
        users: [user('alice', 'wonderland', { mail: ['a@b.c'], schacHomeOrganization: ['b.c'], room: ['7'] })],
      },
    };
    const rules = [
      { name: 'mail' },
      { name: 'eduPersonPrincipalName', from: 'mail' },
      { name: 'schacHomeOrganization' },
      { name: 'room' },
    ];
    const site = await idpSite(app, { files, template: { standardNames: true, attributes: rules } });
    const xml = await responseFor(site, app);
    expect(attributesIn(xml)).toEqual({
      [OID.mail]: ['a@b.c'],
      [OID.eppn]: ['a@b.c'],
      'urn:oid:1.3.6.1.4.1.25178.1.2.9': ['b.c'],
      room: ['7'],
    });
    expect(xml).toContain(
      `FriendlyName="mail" Name="${OID.mail}" NameFormat="urn:oasis:names:tc:SAML:2.0:attrname-format:uri"`,
    );
    await site.change('SamlAssertionConstructionTemplate', 'template', { standardNames: false });
    expect(Object.keys(attributesIn(await responseFor(site, app)))).toEqual(rules.map(({ name }) => name));
  });

  test('at an SP maps OIDs to short names, by Name and never by FriendlyName, and scopes are still enforced', async () => {
    const home = new MockIdp('home');
    const site = await spSite(home, {
      sp: { standardNames: true, userIdAttribute: 'eduPersonPrincipalName', scopedAttributes: ['urn:oid:2.5.4.3'] },
      peer: { scopes: ['home.example'] },
    });
    const statement = [
      samlAttribute(OID.eppn, 'a@home.example', 'b@else.example'),
      samlAttribute('urn:oid:2.5.4.3', 'c@else.example'),
      samlAttribute('urn:x', 'y').replace(' Name', ' FriendlyName="mail" Name'),
    ].join('');
    const { session } = await tryLogin(site, (to) => home.login(to, { statement }));
    expect([session.userId, session.attributes]).toEqual([
      'a@home.example',
      { eduPersonPrincipalName: ['a@home.example'], 'urn:x': ['y'] },
    ]);
  });
});

test('the format "none" gives a Subject without a NameID, and its logout is partial', async () => {
  const site = await idpSite(app, { template: { nameId: { format: 'none' } } });
  const agent = site.agent();
  const xml = await responseFor(site, app, agent);
  expect([statusOf(xml), xml.includes('<saml:Subject><saml:SubjectConfirmation '), textIn(xml, 'NameID')]).toEqual([
    ['Success'],
    true,
    undefined,
  ]);
  expect((await agent.logOut(`${site.idp}/logout`, app.url)).heading).toBe('Partly logged out');
  expect((await agent.get(`${site.idp}/FederationMetadata/2007-06/FederationMetadata.xml`)).body).not.toContain(
    '>none<',
  );
});
