import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:https';
import { text } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { attributesIn, queryService, signedEntity, soapService } from '../../support/federation.js';
import { atEnd } from '../../support/files.js';
import { idpSite, postSoap, requestUrl, sessionOf, spSite } from '../../support/flows.js';
import { key, keyPem, pems } from '../../support/keys.js';
import { bindingUri, consumersAt, MockIdp, MockSp, service, status } from '../../support/mock-peers.js';
import { eventually, freePort } from '../../support/net.js';
import { ALICE_ATTRIBUTES, filePeer, idp, METADATA_PATH, idpAndSp, Site, sp, template } from '../../support/site.js';
import { FEDERATION, siteWith } from '../../support/sources.js';
import { attributeIn, soap, statusOf, textIn, verifiesWithXmlCrypto } from '../../support/xml.js';

const app = new MockSp('app');
const other = new MockSp('other');
const home = new MockIdp('home');
const BY_ARTIFACT = { ProtocolBinding: bindingUri('Artifact') };
const postAndArtifactAcs = (url: string) =>
  consumersAt(url) + service('AssertionConsumerService', 'Artifact', url, { index: 1 });

test('Signet’s SP and IdP complete an encrypted login by artifact, and no assertion passes through the browser', async () => {
  const objects = idpAndSp({
    idp: { enableArtifact: true, encryptAssertions: true },
    sp: { enableArtifact: true, responseBinding: 'Artifact', wantResponsesSigned: true },
  });
  const site = await (await Site.create(objects)).spawn();
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  expect((await sessionOf(agent, site.sp)).attributes).toEqual(ALICE_ATTRIBUTES);
  expect(agent.messages.map(({ xml }) => /^<samlp:(\w+)/.exec(xml)[1])).toEqual(['AuthnRequest']);
  const again = await agent.get(agent.history.find(({ url }) => url.includes('SAMLart')).url);
  expect(again.code).toBe('ARTIFACT_UNKNOWN');
});

test('without enableArtifact the Artifact binding is neither served nor published', async () => {
  const site = await Site.start(idpAndSp());
  const agent = site.agent();
  for (const url of [site.idp, site.sp])
    expect((await agent.get(url + METADATA_PATH)).body).not.toMatch(/Artifact|PAOS|SingleSignOnService\/SOAP/);
  expect((await postSoap(site, `${site.idp}/ArtifactResolutionService`, '<a/>')).status).toBe(404);
  expect((await agent.get(`${site.sp}/AssertionConsumerService?SAMLart=x`)).status).toBe(405);
  expect((await agent.post(`${site.sp}/AssertionConsumerService`, { SAMLart: 'x' })).code).toBe('BINDING_INVALID');
  const off = await idpSite(app, { metadata: { consumers: postAndArtifactAcs(app.acs) } });
  expect(statusOf((await off.agent().get(requestUrl(off, app, { header: BY_ARTIFACT }))).message.xml)).toEqual([
    'Requester',
    'UnsupportedBinding',
  ]);
  await expect(site.change('SamlSPEndpoint', 'sp', { responseBinding: 'Artifact' })).rejects.toThrow(
    'enableArtifact is off',
  );
});

describe('as IdP', () => {
  let site: Site;
  beforeAll(async () => {
    const typed = template({ attributes: [{ name: 'mail', type: 'string' }] });
    const objects = [
      idp({ enableArtifact: true, peerSamlMetadataIds: ['app', 'other'] }),
      typed,
      filePeer('app'),
      filePeer('other'),
    ];
    const onlyArtifact = service('AssertionConsumerService', 'Artifact', `${other.acs}?own=1`, { index: 1 });
    site = await Site.start(objects, {
      files: { ...app.files({ consumers: postAndArtifactAcs(app.acs) }), ...other.files({ consumers: onlyArtifact }) },
    });
  });
  const locationFor = async (peer, header, at = site) =>
    new URL(
      (await at.agent().logIn(requestUrl(at, peer, { header, relayState: 'a b&c' }), { stopAt: peer.url })).location ??
        'none:',
    );
  const artifactFor = async (header = BY_ARTIFACT) => (await locationFor(app, header)).searchParams.get('SAMLart');
  const resolve = async (peer, artifact, sign = (xml) => peer.sign(xml), at = site) =>
    (
      await postSoap(
        at,
        `${at.idp}/ArtifactResolutionService`,
        sign(peer.message('ArtifactResolve', {}, `<samlp:Artifact>${artifact}</samlp:Artifact>`)),
      )
    ).body;

  test('an artifact resolves only once, to a Response in which all three signatures verify', async () => {
    const location = await locationFor(app, BY_ARTIFACT);
    const bytes = Buffer.from(location.searchParams.get('SAMLart'), 'base64');
    expect([location.searchParams.get('RelayState'), bytes.length, bytes.toString('hex', 0, 24)]).toEqual([
      'a b&c',
      44,
      `00040000${createHash('sha1').update(site.idp).digest('hex')}`,
    ]);
    const answers = await Promise.all([1, 2, 3].map(() => resolve(app, bytes.toString('base64'))));
    const [full, ...empty] = answers.sort((a, b) => b.length - a.length);
    expect([attributesIn(full), verifiesWithXmlCrypto(full, key('idp signing'), 3)]).toEqual([
      { mail: ALICE_ATTRIBUTES.mail },
      true,
    ]);
    expect(empty.map(statusOf)).toEqual([['Success'], ['Success']]);
  });

  test('only a signed request from the intended SP resolves an artifact, and other attempts do not use it up', async () => {
    const artifact = await artifactFor();
    const attempts = [
      await resolve(other, artifact),
      await resolve(app, artifact, (xml) => xml),
      await resolve(app, artifact, (xml) => other.sign(xml)),
    ];
    expect(attempts.map(statusOf)).toEqual([
      ['Success'],
      ['Requester', 'RequestDenied'],
      ['Requester', 'RequestDenied'],
    ]);
    expect(await resolve(app, artifact)).toContain('<saml:Assertion');
  });

  test('an artifact expires after a minute', async () => {
    const artifact = await artifactFor();
    site.clockOffset = 61_000;
    expect([statusOf(await resolve(app, artifact)), site.lastRefusal.code]).toEqual([['Success'], 'ARTIFACT_UNKNOWN']);
    site.clockOffset = 0;
  });

  test('the ACS: the request’s binding or index chooses it, and otherwise the metadata’s default', async () => {
    expect(
      [
        await artifactFor({ AssertionConsumerServiceIndex: 1 }),
        await artifactFor({}),
        await artifactFor({ AssertionConsumerServiceURL: app.acs }),
      ].map(Boolean),
    ).toEqual([true, false, false]);
    expect([...(await locationFor(other, {})).searchParams.keys()]).toEqual(['own', 'SAMLart', 'RelayState']);
    const elsewhere = await site
      .agent()
      .get(requestUrl(site, app, { header: { ...BY_ARTIFACT, AssertionConsumerServiceURL: other.acs } }));
    expect(elsewhere.code).toBe('ACS_UNKNOWN');
  });

  test('an error Response is also sent by artifact', async () => {
    expect(statusOf(await resolve(app, await artifactFor({ ...BY_ARTIFACT, IsPassive: true })))).toEqual([
      'Success',
      'Responder',
      'NoPassive',
    ]);
  });

  test('the login form omits the CSP form-action only when the Response will be sent by artifact', async () => {
    const restrictsFormAction = async (header) =>
      (await site.agent().get(requestUrl(site, app, { header }))).headers['content-security-policy'].includes(
        'form-action',
      );
    expect([await restrictsFormAction({}), await restrictsFormAction(BY_ARTIFACT)]).toEqual([true, false]);
  });

  test('an SP that lists another SP’s ACS URL does not get that URL’s template by artifact', async () => {
    const objects = [
      template({
        key: 'rich',
        assertionConsumerServiceUrls: ['https://shared.invalid/acs'],
        attributes: [{ name: 'salary' }],
      }),
      template(),
    ];
    const endpoint = idp({
      enableArtifact: true,
      ssoServiceSamlAssertionConstructionTemplateIds: ['rich', 'template'],
    });
    const [first, second] = [app, other].map((peer) => ({
      url: peer.metadata({ consumers: postAndArtifactAcs('https://shared.invalid/acs') }),
    }));
    const own = await siteWith(endpoint, { first, second }, { objects });
    const page = (header) => own.agent().logIn(requestUrl(own, other, { header }), { stopAt: 'https://shared' });
    expect(Object.keys(attributesIn((await page({})).message.xml))).toEqual(['salary']);
    const artifact = new URL((await page(BY_ARTIFACT)).location).searchParams.get('SAMLart');
    expect(attributesIn(await resolve(other, artifact, undefined, own))).toEqual(ALICE_ATTRIBUTES);
  });
});

describe('as SP', () => {
  const second = new MockIdp('second');
  const SP_SETTINGS = { enableArtifact: true, responseBinding: 'Artifact', qualifyUserIds: false };
  const artifactOf = ({ entityId }, index = 0) =>
    Buffer.concat([Buffer.of(0, 4, 0, index), createHash('sha1').update(entityId).digest(), randomBytes(20)]).toString(
      'base64',
    );
  const artifactResponse = (request: string, content: string, { from = home, header = {} } = {}) =>
    from.message('ArtifactResponse', { InResponseTo: attributeIn(request, 'ID'), ...header }, status() + content);
  const resolversAt = (url: string) => service('ArtifactResolutionService', 'SOAP', url, { index: 0 });

  let site: Site, resolver;
  beforeAll(async () => {
    resolver = await soapService();
    const objects = [
      sp({ ...SP_SETTINGS, wantAssertionsSigned: false, peerSamlMetadataIds: ['home', 'second'] }),
      filePeer('home'),
      filePeer('second'),
    ];
    const resolvers =
      service('ArtifactResolutionService', 'SOAP', 'https://unused.invalid', { index: 5 }) + resolversAt(resolver.url);
    site = await Site.start(objects, { files: { ...home.files({ resolvers }), ...second.files() } });
  });

  async function attempt(answer, { at = site, artifact = artifactOf(home), method = 'GET', browser = undefined } = {}) {
    const agent = at.agent();
    const { message } = await agent.get(`${at.sp}/login?idp=${home.entityId}`);
    resolver.answer = (request) => soap(answer(request, { sp: at.sp, requestId: message.id }));
    const url = `${at.sp}/AssertionConsumerService`;
    const fields = { SAMLart: artifact, RelayState: message.id };
    const deliveringAgent = browser ?? agent;
    const page = await deliveringAgent.follow(
      method === 'GET'
        ? deliveringAgent.get(`${url}?${new URLSearchParams(fields)}`)
        : deliveringAgent.post(url, fields, { crossSite: true }),
    );
    return at.causeOf(page)?.code ?? (await sessionOf(deliveringAgent, at.sp))?.userId;
  }
  const validAnswer = (request, to) => artifactResponse(request, home.login(to));
  const unsignedResponse = (to, from = home) => from.response(to, from.assertion(to));

  test('an artifact with another type code, and an ArtifactResponse with an error status, are refused', async () => {
    expect(await attempt(validAnswer, { artifact: artifactOf(home).replace(/^AAQ/, 'AAE') })).toBe('BINDING_INVALID');
    expect(await attempt((request, to) => validAnswer(request, to).replace('status:Success', 'status:Responder'))).toBe(
      'STATUS_NOT_SUCCESS',
    );
  });

  test('forged artifacts cause at most 32 concurrent ArtifactResolve requests to one IdP', async () => {
    const before = resolver.calls.length;
    const pendingReplies = [];
    resolver.answer = () => new Promise((resolve) => pendingReplies.push(resolve));
    const url = `${site.sp}/AssertionConsumerService?${new URLSearchParams({ SAMLart: artifactOf(home) })}`;
    const waiting = Array.from({ length: 32 }, () => site.agent().get(url));
    await eventually(() => pendingReplies.length === 32);
    expect([(await site.agent().get(url)).code, resolver.calls.length - before]).toEqual(['SERVER_BUSY', 32]);
    for (const release of pendingReplies) release('');
    await Promise.all(waiting);
    expect(await attempt(validAnswer)).toBe('alice');
  });

  test.each(['GET', 'POST'])(
    'an artifact by %s is resolved with a signed request, at the service with its index',
    async (method) => {
      const artifact = artifactOf(home);
      expect(await attempt(validAnswer, { method, artifact })).toBe('alice');
      expect([
        textIn(resolver.calls.at(-1), 'Artifact'),
        verifiesWithXmlCrypto(resolver.calls.at(-1), key('sp signing')),
      ]).toEqual([artifact, true]);
    },
  );

  test.each([
    [
      'only the ArtifactResponse is signed',
      (request, to) => home.sign(artifactResponse(request, unsignedResponse(to))),
      'alice',
    ],
    ['nothing is signed', (request, to) => artifactResponse(request, unsignedResponse(to)), 'SIGNATURE_MISSING'],
    [
      'the ArtifactResponse is signed with another IdP’s key',
      (request, to) => second.sign(artifactResponse(request, unsignedResponse(to))),
      'SIGNER_UNTRUSTED',
    ],
    [
      'the signed ArtifactResponse contains another IdP’s Response',
      (request, to) => home.sign(artifactResponse(request, unsignedResponse(to, second))),
      'ISSUER_MISMATCH',
    ],
    [
      'the ArtifactResponse is issued by another IdP',
      (request, to) => artifactResponse(request, second.login(to), { from: second }),
      'ISSUER_MISMATCH',
    ],
    [
      'the ArtifactResponse has the wrong InResponseTo',
      (request, to) => artifactResponse(request, home.login(to), { header: { InResponseTo: '_x' } }),
      'REQUEST_UNKNOWN',
    ],
    [
      'the ArtifactResponse contains two Responses',
      (request, to) => artifactResponse(request, home.login(to) + home.login(to)),
      'MESSAGE_INVALID',
    ],
    ['the ArtifactResponse contains no Response', (request) => artifactResponse(request, ''), 'ARTIFACT_UNKNOWN'],
    [
      'the Response is for another URL',
      (request, to) => artifactResponse(request, home.login({ ...to, acs: 'https://else.invalid' })),
      'DESTINATION_MISMATCH',
    ],
  ])('%s', async (_, answer, outcome) => expect(await attempt(answer)).toBe(outcome));

  test('a signed ArtifactResponse does not make another IdP’s unsolicited Response trusted', async () => {
    await site.change('SamlMetadata', 'second', { overrides: { allowUnsolicitedResponses: true } });
    expect(
      await attempt((request, to) => home.sign(artifactResponse(request, unsignedResponse({ sp: to.sp }, second)))),
    ).toBe('ISSUER_MISMATCH');
  });

  test('an artifact is refused in a browser that did not start the login', async () => {
    expect(await attempt(validAnswer, { browser: site.agent() })).toBe('BROWSER_MISMATCH');
  });

  test.each([
    ['AAQ=', 'BINDING_INVALID'],
    [artifactOf({ entityId: 'https://unknown.invalid' }), 'ISSUER_UNKNOWN'],
    [artifactOf(second), 'BINDING_UNAVAILABLE'],
  ])('the artifact %s is refused without an ArtifactResolve request', async (artifact, code) => {
    resolver.calls.length = 0;
    expect([await attempt(validAnswer, { artifact }), resolver.calls]).toEqual([code, []]);
  });

  test('an IdP without an ArtifactResolutionService is asked for HTTP-POST', async () => {
    const requestedBinding = async ({ entityId }) =>
      attributeIn((await site.agent().get(`${site.sp}/login?idp=${entityId}`)).message.xml, 'ProtocolBinding');
    expect([await requestedBinding(home), await requestedBinding(second)]).toEqual([
      bindingUri('Artifact'),
      bindingUri('POST'),
    ]);
  });

  test('an artifact from an MDQ IdP is resolved, using the AuthnRequest to find the IdP', async () => {
    const { url } = await queryService({
      [home.entityId]: signedEntity(home.metadata({ resolvers: resolversAt(resolver.url) })),
    });
    const objects = [
      sp({ ...SP_SETTINGS, peerSamlMetadataIds: ['mdq'] }),
      { type: 'SamlMetadata', key: 'mdq', mdqUrl: url, signerCertificateFile: { text: pems(FEDERATION) } },
    ];
    expect(await attempt(validAnswer, { at: await Site.start(objects) })).toBe('alice');
  });

  test.each([
    ['home', 'alice', 1],
    ['stranger', 'PEER_UNREACHABLE', 0],
  ])('TLS with the key of "%s" needs no CA if the metadata has it', async (name, outcome, calls) => {
    const port = await freePort();
    const seen = [];
    const server = createServer({ key: keyPem(key(name)), cert: pems(key(name)) }, async (request, response) => {
      seen.push(request.url);
      response.end(resolver.answer(await text(request)));
    });
    await once(server.listen(port, '127.0.0.1'), 'listening');
    atEnd(() => server.close());
    const at = await spSite(home, {
      sp: SP_SETTINGS,
      metadata: { resolvers: resolversAt(`https://127.0.0.1:${port}`) },
    });
    expect([await attempt(validAnswer, { at }), seen.length]).toEqual([outcome, calls]);
  });
});
