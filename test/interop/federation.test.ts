import { describe, expect, test } from 'vitest';
import { friendlyNameOf, standardUriOf } from '../../src/util/standard-attributes.js';
import { mustRun } from '../support/command.js';
import { basic, discoveryResponse, ECP_CLIENT, queryService, RESEARCH, signedEntity } from '../support/federation.js';
import { Folder } from '../support/files.js';
import { idpSite, responseFor, sessionOf } from '../support/flows.js';
import { key, pems } from '../support/keys.js';
import { bindingUri, MockIdp, MockSp } from '../support/mock-peers.js';
import {
  ALICE_ATTRIBUTES,
  filePeer,
  idp,
  localPeer,
  METADATA_PATH,
  idpAndSp,
  Site,
  sp,
  template,
  user,
} from '../support/site.js';
import { FEDERATION } from '../support/sources.js';
import { attributeIn, soap } from '../support/xml.js';
import { browserFor, createSite, exchangeMetadata, keepCookies, signetAsIdp, signetAsSp } from './peers/federation.js';
import { startMellon } from './peers/mellon.js';
import { pythonDriver } from './peers/python.js';
import { startShibboleth } from './peers/shibboleth.js';
import { startSimpleSamlIdp, startSimpleSamlSp } from './peers/simplesamlphp.js';
import { expectAssertion, has, messagesOf } from './peers/wire.js';
import { santuario } from './tools/java.js';
import { schemaErrors, xmlsecVerdicts } from './tools/xml-tools.js';

const ALICE = { attributes: ALICE_ATTRIBUTES };
const metadataOf = async (site: Site, endpoint: string) => (await site.agent().get(endpoint + METADATA_PATH)).body;

describe('the Artifact binding', () => {
  /** mellon always requests HTTP-POST, so its login is IdP-initiated, with metadata whose default ACS is Artifact. */
  const mellon = async (metadata: string) => {
    const peer = await startMellon(metadata);
    const withoutPost = peer.metadata.replace(/<AssertionConsumerService[^>]*HTTP-POST[^>]*>/, '');
    return { ...peer, metadata: withoutPost, beginsAtIdp: true };
  };
  test.each([
    ['Shibboleth', (metadata) => startShibboleth(metadata, { sso: { acsIndex: '3' } })],
    ['mellon', mellon],
    [
      'SimpleSAMLphp',
      (metadata) => startSimpleSamlSp(metadata, { source: { ProtocolBinding: bindingUri('Artifact') } }),
    ],
  ])('%s resolves Signet’s artifact', async (_, start) => {
    const { site, peer } = await signetAsIdp(start, {
      idp: { enableArtifact: true, encryptAssertions: true, publishAuthzService: false },
    });
    const agent = browserFor(site, peer);
    await agent.logIn(
      peer.beginsAtIdp ? `${site.idp}/login?sp=mellon.test&RelayState=${peer.loginUrl}` : peer.loginUrl,
    );
    expect(await peer.session(agent)).toMatchObject(ALICE);
    expect([
      messagesOf('Response', agent),
      site.soapCalls.map(({ request }) => has(request, 'ArtifactResolve')),
    ]).toEqual([[], [true]]);
    const [{ response }] = site.soapCalls;
    expectAssertion(response, { encrypted: true });
    expect([await schemaErrors(response), await xmlsecVerdicts(response, key('idp signing'))]).toEqual([
      [],
      [true, true],
    ]);
  });

  // The assertion is not encrypted, because SimpleSAMLphp would then rename a prefix after signing and break its own
  // signature.
  test('Signet resolves SimpleSAMLphp’s artifact, and refuses a second use of it', async () => {
    const start = (metadata) => startSimpleSamlIdp(metadata, { hosted: { 'saml20.sendartifact': true } });
    const { site, peer } = await signetAsSp(start, { sp: { enableArtifact: true, responseBinding: 'Artifact' } });
    const agent = browserFor(site, peer);
    await agent.logIn(`${site.sp}/login`);
    expect([await sessionOf(agent, site.sp), messagesOf('Response', agent)]).toMatchObject([ALICE, []]);
    expect((await agent.get(agent.history.find(({ url }) => url.includes('SAMLart')).url)).code).toBe(
      'ARTIFACT_UNKNOWN',
    );
  });
});

describe('ECP with Lasso’s client', () => {
  const clientFor = (metadata: string) => pythonDriver('lasso_ecp.py', new Folder(), { idp_metadata: metadata });

  test.each([
    ['Shibboleth', (metadata) => startShibboleth(metadata, { sso: { ECP: 'true' } }), 'mail'],
    ['mellon', startMellon, 'MELLON_mail'],
  ])('logs in to %s, with Signet as the IdP', async (_, start, variable) => {
    const { site, peer } = await signetAsIdp(start, { idp: { enableEcp: true, encryptAssertions: true } });
    browserFor(site, peer);
    const client = clientFor(await metadataOf(site, site.idp));
    expect((await client('fetch', { url: peer.loginUrl, password: 'wonderland' })).body).toContain(
      `${variable}=alice@example.org`,
    );
    expect(await schemaErrors(site.soapCalls[0].response)).toEqual([]);
    expect(await client('fetch', { url: peer.loginUrl, password: 'wrong' })).toEqual({ refused: 401 });
  });

  test('logs in to Signet, with SimpleSAMLphp as the IdP', async () => {
    const { site, peer } = await signetAsSp(
      (metadata) => startSimpleSamlIdp(metadata, { hosted: { 'saml20.ecp': true } }),
      { sp: { enableEcp: true } },
    );
    browserFor(site, peer);
    const { url, body } = await clientFor(peer.metadata)('fetch', {
      url: `${site.sp}/login?returnTo=/saml-sp/session`,
      password: 'wonderland',
    });
    expect([url, JSON.parse(body)]).toMatchObject([`${site.sp}/session`, ALICE]);
  });
});

describe('discovery', () => {
  const other = new MockIdp('other');
  /**
   * Adds a DiscoveryResponse to metadata that has none. mellon never publishes one, and Shibboleth does so only for an
   * explicitly configured handler.
   */
  const withDiscoveryResponse = (metadata: string, location: string) =>
    metadata.includes('DiscoveryResponse')
      ? metadata
      : metadata.replace(
          /<(\w+:)?SPSSODescriptor[^>]*>/,
          `$&<$1Extensions>${discoveryResponse(location)}</$1Extensions>`,
        );

  test.each([
    [
      'Shibboleth',
      (metadata, url) => startShibboleth(metadata, { sso: { discoveryProtocol: 'SAMLDS', discoveryURL: url } }),
      '/Shibboleth.sso/Login',
    ],
    ['mellon', (metadata, url) => startMellon(metadata, { directives: `MellonDiscoveryURL ${url}` }), '/mellon/login'],
    [
      'SimpleSAMLphp',
      (metadata, url) => startSimpleSamlSp(metadata, { source: { idp: null, discoURL: url } }),
      '/simplesaml/module.php/saml/sp/discoresp.php',
    ],
  ])('%s finds its IdP through Signet’s discovery service', async (_, start, path) => {
    const objects = [
      idp({
        peerSamlMetadataIds: ['peer'],
        publishAuthzService: false,
        publish: { displayName: 'Université de Test' },
      }),
      sp({ peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: true }),
      ...[template(), localPeer('idp'), filePeer('other'), filePeer('peer')],
    ];
    const site = await createSite(objects, other.files());
    const peer = await exchangeMetadata(site, 'idp', 'peer', async (metadata) => {
      const started = await start(metadata, `${site.sp}/discovery`);
      return { ...started, metadata: withDiscoveryResponse(started.metadata, new URL(path, started.loginUrl).href) };
    });
    await site.spawn();
    const agent = browserFor(site, peer);
    const { form } = await agent.open(peer.loginUrl);
    const found = await agent.get(`${form.action}?${new URLSearchParams({ ...form.fields, q: 'universite' })}`);
    await agent.logIn(found.link('Université de Test'));
    expect(await peer.session(agent)).toMatchObject(ALICE);
  });

  test('Signet finds its IdP through SimpleSAMLphp’s discovery service', async () => {
    const site = await createSite(
      [
        ...idpAndSp({
          sp: { peerSamlMetadataIds: ['idp', 'other'], qualifyUserIds: true },
          idp: { publishAuthzService: false },
        }),
        filePeer('other'),
      ],
      other.files(),
    );
    const service = await exchangeMetadata(site, 'idp', 'unused', (metadata) =>
      startSimpleSamlSp(metadata, { config: { 'trusted.url.domains': [new URL(site.url).host] } }),
    );
    site.folder.editJson('main.json', (objects) => (objects[1].discoveryUrl = service.discoveryUrl));
    await site.spawn();
    const agent = browserFor(site, service);
    const { location } = await agent.get(`${site.sp}/login?returnTo=/saml-sp/session`);
    expect((await agent.get(location)).body).toContain(`name="idp_${site.idp}"`);
    const page = await agent.logIn(`${location}&returnIDParam=entityID&idpentityid=${encodeURIComponent(site.idp)}`);
    expect(page.json()).toMatchObject({ issuer: site.idp });
  });
});

test('Signet and Shibboleth fetch each other’s metadata from one MDQ service', async () => {
  const service = await queryService();
  const source = {
    type: 'SamlMetadata',
    key: 'mdq',
    mdqUrl: service.url,
    signerCertificateFile: { text: pems(FEDERATION) },
  };
  const site = await createSite([idp({ peerSamlMetadataIds: ['mdq'], encryptAssertions: true }), template(), source]);
  const peer = await exchangeMetadata(site, 'idp', 'unused', (metadata) => {
    service.entities[site.idp] = signedEntity(metadata);
    return startShibboleth(metadata, { mdq: { url: `${service.url}/`, signer: pems(FEDERATION) } });
  });
  service.entities['urn:test:shibboleth'] = signedEntity(peer.metadata.replace(/^\s*<!--[^]*?-->\s*/, ''));
  await site.spawn();
  const agent = browserFor(site, peer);
  await agent.logIn(peer.loginUrl);
  expect([await peer.session(agent), service.asked]).toMatchObject([ALICE, [site.idp, 'urn:test:shibboleth']]);
});

test.each([
  [['example.org'], ['eppn', 'pairwise-id', 'persistent-id', 'subject-id']],
  [['elsewhere.example'], ['pairwise-id', 'persistent-id', 'subject-id']],
])('with the scopes %j, Shibboleth’s stock filter keeps %j', async (scopes, kept) => {
  const generated = ['subject-id', 'pairwise-id', 'eduPersonTargetedID'].map((generate) => ({ generate }));
  const { site, peer } = await signetAsIdp((metadata) => startShibboleth(metadata, { stockAttributes: true }), {
    idp: { publish: { scopes }, persistentIdSecret: 'secret' },
    template: {
      nameId: { format: 'none' },
      standardNames: true,
      attributes: [{ name: 'eduPersonPrincipalName' }, ...generated],
    },
    files: {
      'users/users.json': { users: [user('alice', 'wonderland', { eduPersonPrincipalName: ['alice@example.org'] })] },
    },
  });
  const { body } = await browserFor(site, peer).logIn(peer.loginUrl);
  expect(body.match(/^(eppn|[a-z]+-id)(?==)/gm).sort()).toEqual(kept);
});

test.each([
  [undefined, 'Goodbye'],
  [true, 'Logged out'],
])('with asyncLogout %s, Shibboleth’s stock logout ends at "%s"', async (asyncLogout, end) => {
  const { site, peer } = await signetAsIdp((metadata) => startShibboleth(metadata, { asynchronous: true }), {
    idp: { asyncLogout },
  });
  const agent = browserFor(site, peer);
  await agent.logIn(peer.loginUrl);
  const copy = keepCookies(site, agent);
  const page = await agent.open(peer.logoutUrl);
  expect(has(messagesOf('LogoutRequest', agent)[0].xml.replace('/>', '>'), 'Extensions')).toBe(true);
  expect([
    page.heading ?? page.body,
    await peer.session(copy),
    (await copy.open(peer.loginUrl)).asksForPassword,
  ]).toEqual([end, undefined, true]);
});

test('metadata with the publish settings, and ECP envelopes, are schema-valid and verified by xmlsec1', async () => {
  const sharedSettings = {
    enableArtifact: true,
    enableEcp: true,
    asyncLogout: true,
    publish: {
      displayName: { en: 'One', de: 'Eins' },
      description: 'Two',
      logoUrl: 'https://example.org/logo.png',
      informationUrl: 'https://example.org/about',
      privacyStatementUrl: 'https://example.org/privacy',
      organization: { name: 'Example', url: 'https://example.org' },
      contacts: [{ type: 'security', email: 'cert@example.org', name: 'A', surname: 'B', telephone: '1' }],
      entityCategories: [RESEARCH],
    },
  };
  const withPublishSettings = (more) => ({ ...sharedSettings, publish: { ...sharedSettings.publish, ...more } });
  const site = await Site.start(
    idpAndSp({
      idp: withPublishSettings({ scopes: ['example.org'] }),
      sp: withPublishSettings({ requestedAttributes: ['mail'], subjectId: 'any' }),
    }),
  );
  const agent = site.agent();
  const request = (await agent.get(`${site.sp}/login`, ECP_CLIENT)).body;
  const options = {
    method: 'POST',
    body: soap(/<soap:Body>(.*)<\/soap:Body>/.exec(request)[1]),
    headers: basic('alice', 'wonderland'),
  };
  const documents = [
    [await metadataOf(site, site.idp), 'idp'],
    [await metadataOf(site, site.sp), 'sp'],
    [request, 'sp'],
    [(await agent.request(attributeIn(request, 'Loc'), options)).body, 'idp'],
  ];
  for (const [xml, signer] of documents)
    expect([await schemaErrors(xml), [...new Set(await xmlsecVerdicts(xml, key(`${signer} signing`)))]]).toEqual([
      [],
      [true],
    ]);
  expect(await schemaErrors(documents[0][0].replace(' xml:lang="de"', ''))).not.toEqual([]);
});

test.each(['RSA_OAEP', 'RSA_OAEP_11'])(
  'Santuario decrypts %s with a SHA-256 digest and MGF1 with SHA-1',
  async (keyEncryptionAlgorithm) => {
    const app = new MockSp('app');
    const site = await idpSite(app, {
      idp: { encryptAssertions: true, keyEncryptionAlgorithm, oaepDigest: 'sha256', oaepMask: 'sha1' },
    });
    expect(await santuario.decrypt(await responseFor(site, app), app.signing)).toContain('alice@example.org');
  },
);

test('the standard attribute names agree with SimpleSAMLphp’s and pysaml2’s attribute maps', async () => {
  const php = await mustRun('php', [
    '-r',
    'require "/etc/simplesamlphp/attributemap/name2oid.php"; echo json_encode($attributemap);',
  ]);
  const python = await mustRun('/usr/bin/python3', [
    '-c',
    'import json; from saml2.attributemaps.saml_uri import MAP; print(json.dumps(MAP["to"]))',
  ]);
  const known = Object.entries<string>({ ...python.json(), ...php.json() }).filter(
    ([name]) => standardUriOf(name) !== name,
  );
  expect(known.length).toBeGreaterThan(55);
  expect(known.filter(([name, uri]) => standardUriOf(name) !== uri || friendlyNameOf(uri) !== name)).toEqual([]);
});
