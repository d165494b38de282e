import { existsSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { signet } from '../../support/command.js';
import { sessionOf } from '../../support/flows.js';
import { issue, key, keyPem, keystoreFile, PASSWORD, pems } from '../../support/keys.js';
import {
  aggregate,
  FORMAT,
  keyDescriptor,
  MockIdp,
  MockSp,
  scopeExtensions,
  service,
} from '../../support/mock-peers.js';
import { Admin } from '../../support/set-up.js';
import {
  attributeIn,
  base64,
  encryptXml,
  instant,
  NS,
  redirectQuery,
  statusOf,
  verifiesWithXmlCrypto,
} from '../../support/xml.js';

const signing = key('old signing');
const encryption = key('old encryption');
const stranger = key('stranger');
const app = new MockSp('app');
const upstream = new MockIdp('upstream');
const BOTH_KEYS = keyDescriptor('signing', [signing]) + keyDescriptor('encryption', [encryption]);
const SIGNING_FLAGS = '--key signing.key --certificate signing.crt';
const ALL_KEY_FLAGS = `${SIGNING_FLAGS} --key encryption.key --certificate encryption.crt`;

const role = (name: string, content: string, flags = '') =>
  `<md:${name} protocolSupportEnumeration="${NS.samlp}"${flags}>${content}</md:${name}>`;
const entity = (entityId: string, content: string, more = '') =>
  `<md:EntityDescriptor xmlns:md="${NS.md}" xmlns:ds="${NS.ds}" entityID="${entityId}"${more}>${content}</md:EntityDescriptor>`;
const simpleIdp = (url: string, keys = BOTH_KEYS) =>
  role('IDPSSODescriptor', keys + service('SingleSignOnService', 'Redirect', `${url}/sso`));
const simpleSp = (url: string, keys = BOTH_KEYS) =>
  role('SPSSODescriptor', keys + service('AssertionConsumerService', 'POST', `${url}/acs`, { index: 0 }));

/** Metadata in the shape of a Shibboleth IdP's, which has expired. */
const shibbolethIdp = (url: string) =>
  entity(
    `${url}/idp/shibboleth`,
    role(
      'IDPSSODescriptor',
      scopeExtensions(['example.org', /^.+\.example\.org$/]) +
        keyDescriptor('signing', [stranger]) +
        BOTH_KEYS +
        service(
          'ArtifactResolutionService',
          'SOAP',
          'https://back.invalid:8443/idp/profile/SAML2/SOAP/ArtifactResolution',
          { index: 2 },
        ) +
        service('SingleLogoutService', 'POST', `${url}/idp/profile/SAML2/POST/SLO`, {
          ResponseLocation: `${url}/idp/slo-done`,
        }) +
        service('SingleLogoutService', 'Redirect', `${url}/idp/profile/SAML2/Redirect/SLO`) +
        `<md:NameIDFormat>${FORMAT.transient}</md:NameIDFormat><md:NameIDFormat>${FORMAT.persistent}</md:NameIDFormat>` +
        '<md:NameIDFormat>urn:mace:shibboleth:1.0:nameIdentifier</md:NameIDFormat>' +
        `<md:SingleSignOnService Binding="urn:mace:shibboleth:1.0:profiles:AuthnRequest" Location="${url}/idp/profile/Shibboleth/SSO"/>` +
        service('SingleSignOnService', 'SOAP', `${url}/idp/profile/SAML2/SOAP/ECP`) +
        service('SingleSignOnService', 'POST', `${url}/idp/profile/SAML2/POST/SSO`) +
        service('SingleSignOnService', 'Redirect', `${url}/idp/profile/SAML2/Redirect/SSO`),
    ) +
      role(
        'AttributeAuthorityDescriptor',
        keyDescriptor('signing', [stranger]) +
          service('AttributeService', 'SOAP', `${url}/idp/profile/SAML2/SOAP/AttributeQuery`),
      ) +
      '<md:ContactPerson contactType="technical"><md:EmailAddress>it@example.org</md:EmailAddress></md:ContactPerson>',
    ` validUntil="${instant(-86_400)}"`,
  );

async function adminWith(metadata: (url: string) => string, files = {}) {
  const admin = await Admin.inEmptyFolder();
  const all = {
    'old.xml': metadata(admin.url),
    'app.xml': app.metadata({ keys: keyDescriptor('signing', [app.signing]) }),
    'upstream.xml': upstream.metadata(),
    ...Object.fromEntries(
      Object.entries({ signing, encryption, stranger }).flatMap(([name, pair]) => [
        [`${name}.key`, keyPem(pair)],
        [`${name}.crt`, pems(pair)],
      ]),
    ),
    ...files,
  };
  for (const [name, content] of Object.entries(all)) admin.folder.write(name, content);
  const migrate = (flags: string, env = {}) =>
    signet(['migrate', '.', '--metadata', 'old.xml', ...flags.split(' ').filter(Boolean)], {
      cwd: admin.folder.root,
      env,
    });
  return { admin, migrate };
}

const connectionOf = async (admin: Admin, endpoint: string) =>
  (await admin.must('connection', endpoint, '--json')).json();

describe('in place of an IdP', () => {
  test('it keeps the entity ID, every URL and the keys, and lists the rest', async () => {
    const { admin, migrate } = await adminWith(shibbolethIdp);
    const { status, stdout } = await migrate(`${ALL_KEY_FLAGS} --peers app.xml`);
    const profile = `${admin.url}/idp/profile/SAML2`;
    expect(status).toBe(0);
    expect(admin.json('config/idp.json')).toMatchObject({
      entityId: `${admin.url}/idp/shibboleth`,
      singleSignOnServiceUrl: [`${profile}/Redirect/SSO`, `${profile}/POST/SSO`, `${profile}/SOAP/ECP`],
      singleLogoutServiceUrl: [`${profile}/Redirect/SLO`, `${profile}/POST/SLO`, `${admin.url}/idp/slo-done`],
      attributeServiceUrl: [`${profile}/SOAP/AttributeQuery`],
      metadataUrl: [`${admin.url}/idp/shibboleth`],
      enableArtifact: true,
      enableEcp: true,
      publish: { scopes: ['example.org'] },
    });
    expect(await connectionOf(admin, 'idp')).toMatchObject({
      certificate: signing.certificate.pem,
      encryptionCertificate: encryption.certificate.pem,
    });
    const unserved = /Not served[^]*?\n\n/.exec(stdout)[0];
    for (const text of [
      '/idp/profile/Shibboleth/SSO',
      'CN=stranger',
      'attribute authority',
      'index 2',
      'nameIdentifier',
      'scope pattern',
      'ContactPerson',
    ])
      expect(unserved).toContain(text);
    expect(unserved).not.toContain('SAML2/');
    expect(stdout).toContain('every user gets a NEW persistent NameID');
    expect(stdout).toContain('https://back.invalid:8443.');
    for (const name of ['keystores/idp.p12', 'keystores/keystore.password'])
      expect(statSync(admin.folder.path(name)).mode & 0o077).toBe(0);

    await admin.must('user', 'add', 'maria');
    await admin.serve();
    const destination = `${profile}/POST/SSO`;
    const query = redirectQuery('SAMLRequest', app.message('AuthnRequest', { Destination: destination }));
    const { xml } = (await admin.logIn(`${destination}?${query}`, { stopAt: app.url })).message;
    expect({ status: statusOf(xml), verifies: verifiesWithXmlCrypto(xml, signing, 2) }).toEqual({
      status: ['Success'],
      verifies: true,
    });
    expect(attributeIn((await new Agent().get(`${admin.url}/idp/shibboleth`)).body, 'entityID')).toBe(
      `${admin.url}/idp/shibboleth`,
    );
  });

  test('one URL for every service, in an aggregate of one, as Keycloak publishes', async () => {
    const url = 'https://sso.invalid/realms/main/protocol/saml';
    const services = ['SingleLogoutService', 'SingleSignOnService'].flatMap((name) =>
      ['POST', 'Redirect', 'SOAP'].map((binding) => service(name, binding, url)),
    );
    const { admin, migrate } = await adminWith(() =>
      aggregate([
        entity(
          'https://sso.invalid/realms/main',
          role(
            'IDPSSODescriptor',
            keyDescriptor('signing', [signing]) + services.join(''),
            ' WantAuthnRequestsSigned="true"',
          ),
        ),
      ]),
    );
    expect((await migrate(`${SIGNING_FLAGS} --port 9123`)).stdout).toContain('on to 127.0.0.1:9123');
    expect(admin.json('config/server.json')).toMatchObject({
      publicUrl: 'https://sso.invalid',
      listen: { port: 9123 },
    });
    expect(admin.json('config/idp.json')).toMatchObject({
      singleSignOnServiceUrl: [url],
      singleLogoutServiceUrl: [url],
      metadataUrl: [`${url}/descriptor`],
      wantRequestMessagesSigned: true,
    });
  });

  test('of an entity with both roles it takes the IdP, unless --role says otherwise', async () => {
    const bothRoles = (url: string) => entity('urn:both', simpleSp(url) + simpleIdp(url));
    const asIdp = await adminWith(bothRoles);
    const asSp = await adminWith(bothRoles);
    expect((await asIdp.migrate(ALL_KEY_FLAGS)).stdout).toContain('give --role sp');
    await asSp.migrate(`${ALL_KEY_FLAGS} --role sp`);
    expect((await connectionOf(asIdp.admin, 'idp')).singleSignOnUrl).toBe(`${asIdp.admin.url}/sso`);
    expect((await connectionOf(asSp.admin, 'sp')).assertionConsumerUrl).toBe(`${asSp.admin.url}/acs`);
  });

  test('peers’ files may share a name, and an aggregate’s members get no attributes until the admin lists some', async () => {
    const { admin, migrate } = await adminWith((url) => entity('urn:old', simpleIdp(url)), {
      'a/My SP.xml': new MockSp('a').metadata({ root: { validUntil: instant(60) } }),
      'b/app.xml': aggregate([new MockSp('b').metadata(), new MockSp('c').metadata()]),
    });
    const args = [
      'migrate',
      '.',
      '--metadata',
      'old.xml',
      ...SIGNING_FLAGS.split(' '),
      '--peers',
      'app.xml',
      'b/app.xml',
      'a/My SP.xml',
    ];
    await admin.must(...args);
    expect(admin.json('config/idp.json').peerSamlMetadataIds).toEqual(['app', 'app-2', 'my-sp']);
    expect(admin.json('config/template.json').attributes).toEqual([]);
    expect(admin.json('config/peer-my-sp.json')).toMatchObject({
      ignoreValidUntil: true,
      overrides: { encryptAssertions: true },
    });
    expect(await migrate(SIGNING_FLAGS)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('is already there'),
    });
  });
});

test.each([
  [['persistent'], [], 'persistent'],
  [['persistent'], ['transient'], 'persistent'],
  [['emailAddress'], [], 'emailAddress'],
  [['emailAddress'], ['transient'], 'transient'],
  [['transient', 'persistent'], [], 'transient'],
])(
  'after an IdP with the formats %j, an SP with %j that asks for a transient NameID gets: %s',
  async (old, own, format) => {
    const listed = (names: string[]) =>
      names.map((name) => `<md:NameIDFormat>${FORMAT[name]}</md:NameIDFormat>`).join('');
    const { admin, migrate } = await adminWith((url) => entity('urn:old', simpleIdp(url, BOTH_KEYS + listed(old))), {
      'app.xml': app.metadata({ keys: listed(own) }),
    });
    await migrate(`${ALL_KEY_FLAGS} --peers app.xml`);
    await admin.must('user', 'add', 'maria', '--attribute', 'mail=maria@example.org');
    await admin.serve();
    const request = app.message('AuthnRequest', {}, `<samlp:NameIDPolicy Format="${FORMAT.transient}"/>`);
    const { message } = await admin.logIn(`${admin.url}/sso?${redirectQuery('SAMLRequest', request)}`, {
      stopAt: app.url,
    });
    expect(/<saml:NameID [^>]*Format="([^"]+)/.exec(message.xml)[1]).toBe(FORMAT[format]);
  },
);

describe('in place of an SP', () => {
  test('it accepts a login that is encrypted to the old key and signed only on the Response', async () => {
    const { admin, migrate } = await adminWith((url) => entity('urn:old', simpleSp(url)));
    await migrate(`${ALL_KEY_FLAGS} --peers upstream.xml`);
    await admin.serve();
    const agent = new Agent();
    const { message } = await agent.get(`${admin.url}/saml-sp/login`);
    const target = {
      sp: 'urn:old',
      requestId: message.id,
      acs: attributeIn(message.xml, 'AssertionConsumerServiceURL'),
    };
    expect(target.acs).toBe(`${admin.url}/acs`);
    const response = upstream.response(
      target,
      encryptXml('EncryptedAssertion', upstream.assertion(target), encryption),
    );
    await agent.post(target.acs, { SAMLResponse: base64(upstream.sign(response)) });
    expect((await sessionOf(agent, `${admin.url}/saml-sp`)).userId).toBe('alice');

    const other = new Agent();
    const unsignedTarget = { ...target, requestId: (await other.get(`${admin.url}/saml-sp/login`)).message.id };
    const unsigned = upstream.response(unsignedTarget, upstream.assertion(unsignedTarget));
    expect((await other.post(target.acs, { SAMLResponse: base64(unsigned) })).code).toBe('SIGNATURE_MISSING');
  });

  test('it leaves the application’s own page alone, and prefers a public host to a developer’s', async () => {
    const hosts = ['http://localhost:3000', 'https://a.invalid', 'https://b.invalid'];
    const consumers = hosts.map((host, index) =>
      service('AssertionConsumerService', 'POST', `${host}/jira/acs`, { index }),
    );
    const { admin, migrate } = await adminWith(() =>
      entity('https://a.invalid/jira', role('SPSSODescriptor', consumers.join(''))),
    );
    expect((await migrate('')).stdout).toContain('Sessions on b.invalid');
    expect(admin.json('config/server.json').publicUrl).toBe('https://a.invalid');
    expect(admin.json('config/sp.json')).not.toHaveProperty('metadataUrl');
  });

  test('an SP that publishes no key needs none', async () => {
    const { admin, migrate } = await adminWith((url) => entity('urn:old', simpleSp(url, '')));
    expect((await migrate('--peers upstream.xml')).status).toBe(0);
    expect((await connectionOf(admin, 'sp')).certificate).toBeNull();
  });

  test('it says when the key for a published encryption certificate is missing', async () => {
    const { migrate } = await adminWith((url) => entity('urn:old', simpleSp(url)));
    expect((await migrate(SIGNING_FLAGS)).stdout).toMatch(/encryption certificate .*old encryption.* was not given/);
  });
});

describe('keys', () => {
  const oldIdp = (url: string) => entity('urn:old', simpleIdp(url));

  test('a keystore’s published keys are found among its others', async () => {
    const { admin, migrate } = await adminWith(oldIdp, {
      'old.p12': keystoreFile({ tls: stranger, b: encryption, a: signing }),
    });
    expect((await migrate('--keystore old.p12', { SIGNET_KEYSTORE_PASSWORD: PASSWORD })).status).toBe(0);
    expect(await connectionOf(admin, 'idp')).toMatchObject({
      certificate: signing.certificate.pem,
      encryptionCertificate: encryption.certificate.pem,
    });
  });

  test('a key that comes with a renewed certificate gets the published one', async () => {
    const { admin, migrate } = await adminWith(oldIdp, {
      'signing.crt': pems(issue('renewed', { privateKey: signing.privateKey })),
    });
    await migrate(SIGNING_FLAGS);
    expect((await connectionOf(admin, 'idp')).certificate).toBe(signing.certificate.pem);
  });

  test.each([
    [
      'a key that is not published',
      '--key stranger.key --certificate stranger.crt',
      1,
      /stranger\.key does not match any certificate[^]*old signing/,
    ],
    [
      'a second key that is not published',
      `${SIGNING_FLAGS} --key stranger.key --certificate stranger.crt`,
      1,
      /stranger\.key does not match/,
    ],
    [
      'a key with another key’s certificate',
      '--key stranger.key --certificate signing.crt',
      1,
      /KEY_CERTIFICATE_MISMATCH/,
    ],
    ['only the encryption key', '--key encryption.key --certificate encryption.crt', 1, /only for encryption/],
    ['a keystore without the key', '--keystore other.p12', 1, /No key in other\.p12 matches/],
    ['a key without a certificate', '--key signing.key', 2, /go together/],
    ['no key', '', 2, /--keystore/],
    ['a peer of the same role', `${SIGNING_FLAGS} --peers upstream.xml`, 1, /upstream\.xml describes no usable SP/],
    ['a peer file that is not metadata', `${SIGNING_FLAGS} --peers signing.crt`, 1, /signing\.crt: /],
    ['a role that the entity lacks', `${SIGNING_FLAGS} --role sp`, 1, /no usable SAML 2\.0 SP/],
    ['an entity ID that the metadata lacks', `${SIGNING_FLAGS} --entity-id urn:other`, 1, /such as urn:old/],
  ])('it refuses %s, and writes nothing', async (_, flags, status, message) => {
    const { admin, migrate } = await adminWith(oldIdp, { 'other.p12': keystoreFile({ tls: stranger }) });
    expect(await migrate(flags, { SIGNET_KEYSTORE_PASSWORD: PASSWORD })).toMatchObject({
      status,
      stderr: expect.stringMatching(message),
    });
    expect(['config', 'keystores'].filter((name) => existsSync(admin.folder.path(name)))).toEqual([]);
  });
});

test('it refuses an IdP that publishes no certificate', async () => {
  const { migrate } = await adminWith((url) => entity('urn:old', simpleIdp(url, '')));
  expect(await migrate(SIGNING_FLAGS)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('no usable signing'),
  });
});

test('of an aggregate, it replaces the entity that --entity-id names', async () => {
  const { admin, migrate } = await adminWith((url) =>
    aggregate([upstream.metadata(), entity('urn:old', simpleIdp(url))]),
  );
  expect((await migrate(SIGNING_FLAGS)).stderr).toContain('--entity-id');
  await migrate(`${SIGNING_FLAGS} --entity-id urn:old`);
  expect((await connectionOf(admin, 'idp')).singleSignOnUrl).toBe(`${admin.url}/sso`);
});
