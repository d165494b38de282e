import { beforeAll, describe, expect, test } from 'vitest';
import { app, broker } from '../../support/broker.js';
import { CATEGORY, discoveryResponse, displayNames, entityAttribute } from '../../support/federation.js';
import { requestUrl } from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { aggregate, MockIdp, MockSp } from '../../support/mock-peers.js';
import { filePeer, idp, METADATA_PATH, Site, sp, template } from '../../support/site.js';
import { siteWith } from '../../support/sources.js';

const member = (name: string) => new MockIdp(name, { signing: key('member') });
const [ecole, zurich, aalborg, hidden, partner] = ['ecole', 'zurich', 'aalborg', 'hidden', 'partner'].map(member);
const client = new MockSp('client');
const RETURN = `${client.url}/disco`;
const FEDERATION = aggregate([
  zurich.metadata({
    extensions: displayNames({ de: 'Universität Zürich', en: 'Zurich University' }),
    scopes: ['uzh.example', 'shared.example'],
  }),
  ecole.metadata({
    extensions: displayNames({ fr: 'École <Polytechnique>' }, '<Keywords xml:lang="fr">ingénieurs</Keywords>'),
    scopes: ['shared.example'],
  }),
  aalborg.metadata({ extensions: displayNames({ en: 'aalborg Straße' }) }),
  hidden.metadata({ entityExtensions: entityAttribute(CATEGORY, 'http://refeds.org/category/hide-from-discovery') }),
  client.metadata({
    extensions: discoveryResponse(`${RETURN}/old`, { isDefault: false }) + discoveryResponse(RETURN, { index: 2 }),
  }),
]);

const namesOn = ({ body }) => [...body.matchAll(/<li><a href="[^"]*">([^<]*)/g)].map((match) => match[1]);
const withParameters = (url: string, parameters: object) => `${url}?${new URLSearchParams(parameters)}`;

let site: Site;
beforeAll(async () => {
  const objects = [
    sp({ peerSamlMetadataIds: ['federation', 'partner'], qualifyUserIds: true }),
    filePeer('federation'),
    filePeer('partner', { displayName: 'Partner', domains: ['Partner.example', 'bücher.example'] }),
  ];
  site = await (
    await Site.create(objects, { files: { 'metadata/federation.xml': FEDERATION, ...partner.files() } })
  ).spawn();
});
const search = (q: string, headers = {}) => site.agent().get(withParameters(`${site.sp}/discovery`, { q }), headers);

describe('the IdP chooser', () => {
  test('sorts IdPs alphabetically, names them in the user’s language, and omits those with hide-from-discovery', async () => {
    expect(namesOn(await site.agent().get(`${site.sp}/login`))).toEqual([
      'aalborg Straße',
      'École &lt;Polytechnique&gt;',
      'Partner',
      'Zurich University',
    ]);
    expect(namesOn(await search('', { 'accept-language': 'it, de-CH;q=0.8, en;q=0.5' })).at(-1)).toBe(
      'Universität Zürich',
    );
    expect(namesOn(await search('hidden'))).toEqual([]);
    expect((await site.agent().get(`${site.sp}/login?idp=${hidden.entityId}`)).message.to).toBe(`${hidden.url}/sso`);
  });

  test.each([
    ['ECOLE', ['École &lt;Polytechnique&gt;']],
    ['ingenieurs', ['École &lt;Polytechnique&gt;']],
    ['zürich  univ', ['Zurich University']],
    ['universitat', ['Zurich University']],
    ['strasse', ['aalborg Straße']],
    ['uzh.example', ['Zurich University']],
    ['me@shared.example', ['École &lt;Polytechnique&gt;', 'Zurich University']],
    ['.*', []],
  ])('finds "%s"', async (q, names) => expect(namesOn(await search(q))).toEqual(names));

  test('escapes the search text, and preserves returnTo through a form that needs no script', async () => {
    const page = await site.agent().get(withParameters(`${site.sp}/discovery`, { q: '"><b>', returnTo: '/deep?a=1' }));
    expect([page.body.includes('<b>'), page.body.includes('<script'), page.form]).toMatchObject([
      false,
      false,
      { fields: { q: '"><b>', returnTo: '/deep?a=1' } },
    ]);
    const found = await site.agent().get(withParameters(page.form.action, { ...page.form.fields, q: 'partner' }));
    expect(new URL(found.link('Partner')).searchParams.get('returnTo')).toBe('/deep?a=1');
  });

  test('lists the last chosen IdP first', async () => {
    const agent = site.agent();
    await agent.get((await agent.get(`${site.sp}/login`)).link('Zurich University'));
    expect(namesOn(await agent.get(`${site.sp}/login`))).toEqual([
      'Zurich University',
      'aalborg Straße',
      'École &lt;Polytechnique&gt;',
      'Partner',
    ]);
    expect(namesOn(await agent.get(`${site.sp}/discovery?q=partner`))).toEqual(['Partner']);
  });

  test.each([
    ['Bob@PARTNER.example', partner],
    ['bob@lab.partner.example', partner],
    ['bob@bücher.example', partner],
    ['bob@uzh.example', zurich],
    ['bob@notpartner.example', undefined],
    ['bob@partner.example.evil', undefined],
  ])('routes %s by its domain', async (q, peer) => {
    const { message } = await search(q);
    expect(message && [message.to, message.fields.login_hint]).toEqual(peer && [`${peer.url}/sso`, q]);
  });

  test('a login_hint is routed by configured domains only, and not by metadata scopes', async () => {
    const to = async (hint: string) => (await site.agent().get(`${site.sp}/login?login_hint=${hint}`)).message?.to;
    expect([await to('a@partner.example'), await to('a@uzh.example')]).toEqual([`${partner.url}/sso`, undefined]);
  });

  test('a scope in unsigned metadata from a URL is not used for routing', async () => {
    const sources = { a: { url: zurich.metadata({ scopes: ['victim.example'] }) }, b: { file: partner.metadata() } };
    const own = await siteWith(sp({ qualifyUserIds: true }), sources);
    expect((await own.agent().get(`${own.sp}/discovery?q=a@victim.example`)).status).toBe(200);
  });

  test('shows 500 of a larger federation, and says how many more there are', async () => {
    const many = Array.from({ length: 520 }, (_, at) => member(`idp${at}`).metadata({ keys: '' }));
    const own = await siteWith(sp({ qualifyUserIds: true }), { all: { file: aggregate(many) } });
    const page = await own.agent().get(`${own.sp}/login`);
    expect([namesOn(page).length, page.body.includes('Not shown: 20.')]).toEqual([500, true]);
  });
});

describe('as a discovery service', () => {
  const ask = (parameters = {}, agent = site.agent()) =>
    agent.get(withParameters(`${site.sp}/discovery`, { entityID: client.entityId, ...parameters }));

  test('returns the chosen IdP in the SP’s returnIDParam, and remembers it for isPassive requests', async () => {
    const agent = site.agent();
    const parameters = { return: `${RETURN}?state=a%20b`, returnIDParam: 'IdP' };
    expect((await ask({ ...parameters, isPassive: true }, agent)).location).toBe(parameters.return);
    const chosen = await agent.get((await ask({ ...parameters, q: 'zur' }, agent)).link('Zurich University'));
    expect(chosen.location).toBe(`${parameters.return}&IdP=${encodeURIComponent(zurich.entityId)}`);
    expect((await ask({ isPassive: true }, agent)).location).toBe(
      `${RETURN}?entityID=${encodeURIComponent(zurich.entityId)}`,
    );
    expect((await ask({ q: 'a@partner.example' })).location).toBe(
      `${RETURN}?entityID=${encodeURIComponent(partner.entityId)}`,
    );
  });

  test.each([
    [{ return: 'https://evil.invalid/disco' }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: `${RETURN}/../acs` }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: `${RETURN}x` }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: 'https://client.invalid@evil.invalid/disco' }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: `${RETURN}#x` }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: RETURN, entityID: 'https://unknown.invalid' }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: RETURN, entityID: '' }, 'DISCOVERY_RETURN_REFUSED'],
    [{ return: `${RETURN}?entityID=planted` }, 'REQUEST_INVALID'],
    [{ policy: 'urn:other' }, 'REQUEST_INVALID'],
  ])('refuses %j, and returns only to URLs in metadata', async (parameters, code) => {
    for (const more of [{ isPassive: true }, { idp: zurich.entityId }]) {
      const page = await ask({ ...parameters, ...more });
      expect([page.code, page.location]).toEqual([code, undefined]);
    }
  });

  test('refuses to return an unknown IdP', async () => {
    expect((await ask({ idp: 'https://evil.invalid' })).code).toBe('ISSUER_UNKNOWN');
  });

  test.each(['sp', 'idp'])('serves an SP whose metadata is listed by the %s endpoint', async (role) => {
    const listed = (own: string) => (own === role ? ['client'] : []);
    const objects = [
      sp({ peerSamlMetadataIds: ['partner', ...listed('sp')] }),
      idp({ peerSamlMetadataIds: listed('idp') }),
      template(),
      filePeer('partner'),
      filePeer('client'),
    ];
    const own = await Site.start(objects, {
      files: { ...partner.files(), ...client.files({ extensions: discoveryResponse(RETURN) }) },
    });
    expect((await own.agent().get(`${own.sp}/discovery?entityID=${client.entityId}&isPassive=true`)).location).toBe(
      RETURN,
    );
  });
});

describe('with discoveryUrl', () => {
  const SERVICE = 'https://discovery.invalid/ds?look=1';
  const returnUrlOf = (page, entityId?: string) => {
    const back = new URL(page.location).searchParams.get('return');
    return entityId ? `${back}&entityID=${encodeURIComponent(entityId)}` : back;
  };

  test('the SP asks that service, publishes its DiscoveryResponse URL, and accepts only its own peers as the choice', async () => {
    const own = await siteWith(sp({ qualifyUserIds: true, discoveryUrl: SERVICE }), { all: { file: FEDERATION } });
    const agent = own.agent();
    const asked = await agent.get(`${own.sp}/login?returnTo=/deep&forceAuthn=true`);
    expect(asked.location).toContain(`${SERVICE}&entityID=${encodeURIComponent(own.sp)}&return=`);
    expect((await agent.get(own.sp + METADATA_PATH)).body).toContain(
      `Location="${returnUrlOf(asked).split('?')[0]}" index="0"></idpdisc:DiscoveryResponse>`,
    );
    const { message } = await agent.get(returnUrlOf(asked, ecole.entityId));
    expect(message.xml).toContain('ForceAuthn="true"');
    const SAMLResponse = btoa(ecole.login({ sp: own.sp, requestId: message.id }));
    expect((await agent.post(`${own.sp}/AssertionConsumerService`, { SAMLResponse })).location).toBe(`${own.url}/deep`);
    expect((await agent.get(returnUrlOf(asked, 'https://evil.invalid'))).code).toBe('ISSUER_UNKNOWN');
    expect((await agent.get(returnUrlOf(asked))).heading).toBe('Choose where to log in');

    const passive = await agent.get(`${own.sp}/login?returnTo=/deep&isPassive=true`);
    expect([passive.location.endsWith('&isPassive=true'), (await agent.get(returnUrlOf(passive))).location]).toEqual([
      true,
      `${own.url}/deep`,
    ]);
  });

  test('a brokered login goes through the discovery service, and then completes at the application', async () => {
    const own = await broker([ecole, zurich], {}, { discoveryUrl: SERVICE });
    const agent = own.agent();
    const asked = await agent.get(requestUrl(own, app));
    expect(returnUrlOf(asked)).toContain(`${own.sp}/login?`);
    const { message } = await agent.open(returnUrlOf(asked, zurich.entityId), zurich.url);
    const SAMLResponse = btoa(zurich.login({ sp: own.sp, requestId: message.id }));
    const answer = await agent.follow(agent.post(`${own.sp}/AssertionConsumerService`, { SAMLResponse }), app.url);
    expect(answer.message.xml).toContain(`<saml:AuthenticatingAuthority>${zurich.entityId}<`);
  });

  test('without it, a broker’s built-in chooser supports search', async () => {
    const own = await broker([ecole, zurich]);
    const agent = own.agent();
    const { form } = await agent.get(requestUrl(own, app));
    expect(namesOn(await agent.get(withParameters(form.action, { ...form.fields, q: 'zurich' })))).toEqual([
      zurich.entityId,
    ]);
  });
});
