import { describe, expect, test } from 'vitest';
import { requestUrl } from '../../support/flows.js';
import { aggregate, consumersAt, MockSp } from '../../support/mock-peers.js';
import { idp, template } from '../../support/site.js';
import { loginAttributes, queryAttributes, siteWith } from '../../support/sources.js';
import { textIn } from '../../support/xml.js';

const a = new MockSp('a');
const b = new MockSp('b');
/** An SP for which neither the entity ID nor the metadata URL shows which host it owns. */
const spWithUrn = new MockSp('a', { entityId: 'urn:a' });
const SECOND_ACS = 'https://standby.invalid/acs';
const metadataWithAcsUrls = (peer, ...urls) => peer.metadata({ consumers: consumersAt(...urls) });
const rich = (more) => template({ key: 'rich', attributes: [{ name: 'salary' }], ...more });
const plain = template({ key: 'plain', attributes: [{ name: 'groups' }] });
const endpoint = idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['plain', 'rich'] });
const siteWithAcsTemplate = (sources, more = {}, options = {}) =>
  siteWith(endpoint, sources, {
    objects: [plain, rich({ assertionConsumerServiceUrls: [a.acs], ...more })],
    ...options,
  });
/** The names of the attributes that the SP receives in a login to each ACS URL, and then in an AttributeQuery. */
async function releasedAttributes(site, peer, ...urls) {
  const logins = [];
  for (const url of urls) logins.push(await loginAttributes(site, peer, url));
  return [...logins, await queryAttributes(site, peer)].join(' ');
}

describe.each([
  ['a file', a, 'file'],
  ['a URL', a, 'url'],
  ['a file, with a URN as its entity ID', spWithUrn, 'file'],
  ['a URL, with a URN as its entity ID', spWithUrn, 'url'],
])('a legitimate SP A in %s, with a second ACS URL on another host', (_, honest, from) => {
  const sourceOfA = { [from]: metadataWithAcsUrls(honest, a.acs, SECOND_ACS) };

  test('gets its template at both URLs and in queries, and B does not get it by adding A’s ACS URL', async () => {
    const site = await siteWithAcsTemplate({ b: { url: b.metadata() }, a: sourceOfA });
    for (const urls of [[b.acs, a.acs], [a.acs]]) {
      await site.publish('b', metadataWithAcsUrls(b, ...urls));
      expect(await releasedAttributes(site, b, ...urls)).toMatch(/^groups( groups)+$/);
      expect(await releasedAttributes(site, honest, a.acs, SECOND_ACS)).toBe('salary salary salary');
    }
    await site.restart();
    expect(await releasedAttributes(site, b, a.acs)).toBe('groups groups');
    expect((await site.check()).warnings).toContainEqual(expect.objectContaining({ code: 'PEER_URL_CONTESTED' }));
  });

  if (honest === a || from === 'file')
    test('keeps its template from B even if B lists A’s ACS URL from the start', async () => {
      const site = await siteWithAcsTemplate({ b: { url: metadataWithAcsUrls(b, b.acs, a.acs) }, a: sourceOfA });
      expect([
        await releasedAttributes(site, b, b.acs, a.acs),
        await releasedAttributes(site, honest, a.acs, SECOND_ACS),
      ]).toEqual(['groups groups groups', 'salary salary salary']);
    });
});

test('a file that lists A’s ACS URL beside its own does not get A’s template, but two files for one application do', async () => {
  const site = await siteWithAcsTemplate({
    b: { file: metadataWithAcsUrls(b, b.acs, a.acs) },
    a: { file: a.metadata() },
    old: { file: spWithUrn.metadata() },
  });
  expect([
    await releasedAttributes(site, b, b.acs, a.acs),
    await releasedAttributes(site, a, a.acs),
    await releasedAttributes(site, spWithUrn, a.acs),
  ]).toEqual(['groups groups groups', 'salary salary', 'salary salary']);
});

describe('when the owner of an ACS URL is unknown, its template is used only for Responses sent to that URL', () => {
  const both = metadataWithAcsUrls(b, b.acs, a.acs);

  test('when two SPs have equal claims to the URL', async () => {
    const site = await siteWithAcsTemplate({ b: { url: both }, a: { url: spWithUrn.metadata() } });
    expect([await releasedAttributes(site, b, b.acs), await loginAttributes(site, spWithUrn)]).toEqual([
      'groups groups',
      'salary',
    ]);
  });

  test('while A’s metadata has not arrived', async () => {
    const site = await siteWithAcsTemplate({ b: { url: both }, a: { url: a.metadata() } }, {}, { down: ['a'] });
    expect(await releasedAttributes(site, b, b.acs)).toBe('groups groups');
  });

  test('when A is not configured, and the template’s NameID is not sent to B in a LogoutRequest either', async () => {
    const site = await siteWithAcsTemplate({ b: { url: b.metadata() } }, { nameId: { format: 'emailAddress' } });
    await site.publish('b', both);
    expect(await releasedAttributes(site, b, b.acs)).toBe('groups groups');
    const agent = site.agent();
    const page = await agent.logIn(requestUrl(site, b, { header: { AssertionConsumerServiceURL: a.acs } }), {
      stopAt: a.acs,
    });
    expect(textIn(page.message.xml, 'NameID')).toBe('alice@example.org');
    expect((await agent.logOut(`${site.idp}/logout`, b.url)).message).toBeUndefined();
  });
});

test('a template with entityIds applies only to those SPs, and is never the default', async () => {
  const own = idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['rich', 'plain'] });
  const sources = { b: { url: metadataWithAcsUrls(b, b.acs, a.acs) }, a: { url: a.metadata() } };
  const site = await siteWith(own, sources, { objects: [plain, rich({ entityIds: [a.entityId] })] });
  expect([await releasedAttributes(site, a, a.acs), await releasedAttributes(site, b, b.acs, a.acs)]).toEqual([
    'salary salary',
    'groups groups groups',
  ]);
});

describe('templateId', () => {
  const siteWithTemplateId = (more, endpointMore = {}) =>
    siteWith(
      idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['plain'], ...endpointMore }),
      { a: { file: a.metadata(), templateId: 'rich' }, b: { file: b.metadata() } },
      { objects: [{ ...plain, entityIds: [a.entityId, b.entityId] }, ...(more ? [rich(more)] : [])] },
    );

  test('takes precedence over the endpoint’s template list, and need not be in it', async () => {
    const site = await siteWithTemplateId({});
    expect([await releasedAttributes(site, a, a.acs), await releasedAttributes(site, b, b.acs)]).toEqual([
      'salary salary',
      'groups groups',
    ]);
  });

  test('does not turn on queries that the endpoint has turned off', async () => {
    expect(
      await releasedAttributes(
        await siteWithTemplateId({}, { attributeServiceSamlAssertionConstructionTemplateIds: [] }),
        a,
        a.acs,
      ),
    ).toBe('salary ');
  });

  test.each([
    [undefined, {}, 'CONFIG_REFERENCE_UNKNOWN'],
    [{ nameId: { format: 'persistent' } }, {}, 'no persistentIdSecret'],
    [{ signSamlAssertion: false }, { signResponseMessages: false }, 'neither the Response nor the Assertion'],
  ])('names a template that is validated like those in the endpoint’s list (%#)', (more, own, expectedError) =>
    expect(siteWithTemplateId(more, own)).rejects.toThrow(expectedError),
  );
});

test('an entity ID on A’s origin does not prove ownership of A’s ACS URL when B’s aggregate adds it later', async () => {
  const invented = new MockSp('b', { entityId: `${a.url}/other` });
  const site = await siteWithAcsTemplate({
    b: { url: aggregate([b.metadata(), new MockSp('b', { entityId: 'urn:c' }).metadata()]) },
  });
  await site.publish('b', aggregate([metadataWithAcsUrls(invented, b.acs, a.acs)]));
  expect(await releasedAttributes(site, invented, b.acs)).toBe('groups groups');
});

test('another tenant with an entity ID on A’s host cannot take an ACS URL that A listed first', async () => {
  const tenant = new MockSp('b', { entityId: `${a.url}/tenant` });
  const site = await siteWithAcsTemplate({ b: { url: tenant.metadata() }, a: { url: spWithUrn.metadata() } });
  await site.publish('b', metadataWithAcsUrls(tenant, a.acs));
  expect([await releasedAttributes(site, tenant, a.acs), await releasedAttributes(site, spWithUrn, a.acs)]).toEqual([
    'groups groups',
    'salary salary',
  ]);
});
