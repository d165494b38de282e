import { describe, expect, test } from 'vitest';
import { requestUrl } from '../../support/flows.js';
import { aggregate, consumersAt, MockSp } from '../../support/mock-peers.js';
import { idp, template } from '../../support/site.js';
import { loginAttributes, queryAttributes, siteWith } from '../../support/sources.js';
import { textIn } from '../../support/xml.js';

const a = new MockSp('a');
const b = new MockSp('b');
/** Neither its entity ID nor its metadata URL says where it lives. */
const nameless = new MockSp('a', { entityId: 'urn:a' });
const SECOND_ACS = 'https://standby.invalid/acs';
const listing = (peer, ...urls) => peer.metadata({ consumers: consumersAt(...urls) });
const rich = (more) => template({ key: 'rich', attributes: [{ name: 'salary' }], ...more });
const plain = template({ key: 'plain', attributes: [{ name: 'groups' }] });
const endpoint = idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['plain', 'rich'] });
const byAcs = (sources, more = {}, options = {}) =>
  siteWith(endpoint, sources, {
    objects: [plain, rich({ assertionConsumerServiceUrls: [a.acs], ...more })],
    ...options,
  });
/** What it gets in a login to each of these URLs, and then in a query. */
async function gets(site, peer, ...urls) {
  const logins = [];
  for (const url of urls) logins.push(await loginAttributes(site, peer, url));
  return [...logins, await queryAttributes(site, peer)].join(' ');
}

describe.each([
  ['a file', a, 'file'],
  ['a URL', a, 'url'],
  ['a file, with a URN', nameless, 'file'],
  ['a URL, with a URN', nameless, 'url'],
])('an honest SP in %s, with a second ACS URL on another host', (_, honest, from) => {
  const ofA = { [from]: listing(honest, a.acs, SECOND_ACS) };

  test('keeps its template everywhere, and B earns nothing by adding its URL', async () => {
    const site = await byAcs({ b: { url: b.metadata() }, a: ofA });
    for (const urls of [[b.acs, a.acs], [a.acs]]) {
      await site.publish('b', listing(b, ...urls));
      expect(await gets(site, b, ...urls)).toMatch(/^groups( groups)+$/);
      expect(await gets(site, honest, a.acs, SECOND_ACS)).toBe('salary salary salary');
    }
    await site.restart();
    expect(await gets(site, b, a.acs)).toBe('groups groups');
    expect((await site.check()).warnings).toContainEqual(expect.objectContaining({ code: 'PEER_URL_CONTESTED' }));
  });

  if (honest === a || from === 'file')
    test('nor by listing it from the start', async () => {
      const site = await byAcs({ b: { url: listing(b, b.acs, a.acs) }, a: ofA });
      expect([await gets(site, b, b.acs, a.acs), await gets(site, honest, a.acs, SECOND_ACS)]).toEqual([
        'groups groups groups',
        'salary salary salary',
      ]);
    });
});

test('a file that lists A’s URL beside its own earns nothing either, but two files of one application share it', async () => {
  const site = await byAcs({
    b: { file: listing(b, b.acs, a.acs) },
    a: { file: a.metadata() },
    old: { file: nameless.metadata() },
  });
  expect([await gets(site, b, b.acs, a.acs), await gets(site, a, a.acs), await gets(site, nameless, a.acs)]).toEqual([
    'groups groups groups',
    'salary salary',
    'salary salary',
  ]);
});

describe('where nothing shows whose URL it is, the template goes only there', () => {
  const both = listing(b, b.acs, a.acs);

  test('between two equal claims', async () => {
    const site = await byAcs({ b: { url: both }, a: { url: nameless.metadata() } });
    expect([await gets(site, b, b.acs), await loginAttributes(site, nameless)]).toEqual(['groups groups', 'salary']);
  });

  test('while A’s metadata has not arrived', async () => {
    const site = await byAcs({ b: { url: both }, a: { url: a.metadata() } }, {}, { down: ['a'] });
    expect(await gets(site, b, b.acs)).toBe('groups groups');
  });

  test('when A is gone, and not even its NameID reaches B in a logout', async () => {
    const site = await byAcs({ b: { url: b.metadata() } }, { nameId: { format: 'emailAddress' } });
    await site.publish('b', both);
    expect(await gets(site, b, b.acs)).toBe('groups groups');
    const agent = site.agent();
    const page = await agent.logIn(requestUrl(site, b, { header: { AssertionConsumerServiceURL: a.acs } }), {
      stopAt: a.acs,
    });
    expect(textIn(page.message.xml, 'NameID')).toBe('alice@example.org');
    expect((await agent.logOut(`${site.idp}/logout`, b.url)).message).toBeUndefined();
  });
});

test('entityIds names an SP exactly, and such a template is nobody’s default', async () => {
  const own = idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['rich', 'plain'] });
  const sources = { b: { url: listing(b, b.acs, a.acs) }, a: { url: a.metadata() } };
  const site = await siteWith(own, sources, { objects: [plain, rich({ entityIds: [a.entityId] })] });
  expect([await gets(site, a, a.acs), await gets(site, b, b.acs, a.acs)]).toEqual([
    'salary salary',
    'groups groups groups',
  ]);
});

describe('templateId', () => {
  const withOwn = (more, endpointMore = {}) =>
    siteWith(
      idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['plain'], ...endpointMore }),
      { a: { file: a.metadata(), templateId: 'rich' }, b: { file: b.metadata() } },
      { objects: [{ ...plain, entityIds: [a.entityId, b.entityId] }, ...(more ? [rich(more)] : [])] },
    );

  test('wins over the list, and need not be in it', async () => {
    const site = await withOwn({});
    expect([await gets(site, a, a.acs), await gets(site, b, b.acs)]).toEqual(['salary salary', 'groups groups']);
  });

  test('does not turn on queries that the endpoint has turned off', async () => {
    expect(await gets(await withOwn({}, { attributeServiceSamlAssertionConstructionTemplateIds: [] }), a, a.acs)).toBe(
      'salary ',
    );
  });

  test.each([
    [undefined, {}, 'CONFIG_REFERENCE_UNKNOWN'],
    [{ nameId: { format: 'persistent' } }, {}, 'no persistentIdSecret'],
    [{ signSamlAssertion: false }, { signResponseMessages: false }, 'neither the Response nor the Assertion'],
  ])('is checked like a listed one (%#)', (more, own, fault) => expect(withOwn(more, own)).rejects.toThrow(fault));
});

test('an entity ID on A’s origin is no evidence when B’s aggregate made it up', async () => {
  const invented = new MockSp('b', { entityId: `${a.url}/other` });
  const site = await byAcs({
    b: { url: aggregate([b.metadata(), new MockSp('b', { entityId: 'urn:c' }).metadata()]) },
  });
  await site.publish('b', aggregate([listing(invented, b.acs, a.acs)]));
  expect(await gets(site, invented, b.acs)).toBe('groups groups');
});

test('another tenant of A’s host is at home there, and still loses to A’s earlier claim', async () => {
  const tenant = new MockSp('b', { entityId: `${a.url}/tenant` });
  const site = await byAcs({ b: { url: tenant.metadata() }, a: { url: nameless.metadata() } });
  await site.publish('b', listing(tenant, a.acs));
  expect([await gets(site, tenant, a.acs), await gets(site, nameless, a.acs)]).toEqual([
    'groups groups',
    'salary salary',
  ]);
});
