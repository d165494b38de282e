import { describe, expect, test } from 'vitest';
import { loadOnce } from '../../../src/config/runtime/load-once.js';
import { signet } from '../../support/command.js';
import { Folder } from '../../support/files.js';
import { chain, DAY, issue, key, keystoreFile, PASSWORD } from '../../support/keys.js';
import { aggregate, keyDescriptor, MockIdp, MockSp } from '../../support/mock-peers.js';
import { filePeer, idp, keystore, idpAndSp, Site, sp, template, USERS } from '../../support/site.js';

const loadFolder = (folder, environment = {}) => loadOnce({ directory: folder.root, environment, now: Date.now() });
const load = async (objects, options = {}, environment = {}) =>
  loadFolder((await Site.create(objects, options)).folder, environment);
const codes = (list) => list.map(({ code }) => code);
const { root, intermediate, leaf } = chain('signer');

describe('JSON as DirX Access exports it', () => {
  const typed = (name) => ({
    '@odata.type': `#net.atos.dirx.access.config.${name}`,
    dp: `net.atos.dirx.access.config.${name}`,
  });
  const reference = (name, kind) => ({ key: name, type: `net.atos.dirx.access.config.${kind}` });
  const exported = (more = {}) =>
    new Folder({
      'idp.json': [
        {
          ...typed('SamlIdPEndpoint'),
          key: 'An IdP',
          keystore: {
            keystoreId: reference('Keys', 'Keystore'),
            keystorePassword: PASSWORD,
            signingKeyAlias: 'sign',
            signingPublicKeyAliases: ['ca'],
            signingKeyPassword: PASSWORD,
          },
          imprintCertificates: true,
          peerSamlMetadataIds: [reference('An SP', 'SamlMetadata')],
          ssoServiceSamlAssertionConstructionTemplateIds: [
            reference('A template', 'SamlAssertionConstructionTemplate'),
          ],
          ...more,
        },
        { ...typed('SamlAssertionConstructionTemplate'), key: 'A template', signSamlAssertion: true },
      ],
      'rest.json': [
        { type: 'Keystore', key: 'Keys', file: 'idp.p12' },
        { type: 'SamlMetadata', key: 'An SP', file: 'sp.xml' },
      ],
      'idp.p12': keystoreFile({ sign: leaf, ca: intermediate.certificate }),
      'sp.xml': new MockSp('sp').metadata(),
    });

  test('loads with no Server and no user source, and a property that Signet does not use is only a warning', async () => {
    const { findings, deployment } = await loadFolder(exported({ description: 'x', assignedTo: [] }));
    expect(findings.problems).toEqual([]);
    expect(findings.warnings.filter(({ code }) => code === 'CONFIG_UNKNOWN_PROPERTY')).toHaveLength(2);
    expect(deployment.endpoints.get('idp:An IdP').entityId).toBe('http://localhost:8080/saml-idp');
  });

  test.each(['contextPth', 'doEncryptEverything', 'enforceAudience', 'mustBeSigned'])(
    'the unknown property %s is an error',
    async (name) => {
      expect((await loadFolder(exported({ [name]: true }))).findings.problems).toMatchObject([
        { code: 'CONFIG_UNKNOWN_PROPERTY', property: name },
      ]);
    },
  );
});

test('check lists all errors at once, each with file, line, property, message and fix, and serve does not start', async () => {
  const text = `[
    {
      "type": "SamlSPEndpoint", "key": "sp",
      "wantAssertionSigned": true,
      "encryptNameIds": "true",
      "keyPlacement": "inline",
      "peerSamlMetadataIds": ["nowhere"],
      "keystore": { "keystoreId": "sp-keys", "keystorePassword": "not it" },
      "clockSkewSeconds": 1,
      "clockSkewSeconds": 2
    },
    { "type": "Keystore", "key": "other", "file": 7 }
  ]`;
  const { folder } = await Site.create([], { files: { 'main.json': text } });
  const { status, json } = await signet(['check', '--config', folder.root, '--json']);
  const found = json().problems.sort((a, b) => a.line - b.line);
  expect([status, new Set(found.map(({ file }) => file))]).toEqual([1, new Set([folder.path('main.json')])]);
  expect(found).toMatchObject([
    { line: 4, property: 'wantAssertionSigned', fix: 'Did you mean "wantAssertionsSigned"?' },
    {
      line: 5,
      property: 'encryptNameIds',
      message: 'Expected true or false, but found "true".',
      fix: 'Write true without quotes.',
    },
    { line: 6, property: 'keyPlacement', fix: expect.stringContaining('Write "INLINE"') },
    { line: 7, property: 'peerSamlMetadataIds[0]', code: 'CONFIG_REFERENCE_UNKNOWN' },
    { line: 8, property: 'keystore.keystorePassword', code: 'KEYSTORE_PASSWORD_WRONG' },
    { line: 10, code: 'CONFIG_DUPLICATE_PROPERTY' },
    { line: 12, property: 'file' },
  ]);
  const served = await signet(['serve', '--config', folder.root]);
  expect([served.status, served.stderr.match(/main\.json:\d+: /g).length, served.stderr.includes('not it')]).toEqual([
    1,
    7,
    false,
  ]);
});

describe('encoding and syntax of configuration files', () => {
  const text = '// A comment\n{\n  "type": "Server", /* another */\n  "publicUrl": "https://sso.invalid/é",\n}\n';
  const utf16 = Buffer.from(`\uFEFF${text}`, 'utf16le');

  test.each([
    ['comments and trailing commas', text],
    ['a byte-order mark and CRLF', `\uFEFF${text.replaceAll('\n', '\r\n')}`],
    ['UTF-16', utf16],
    ['big-endian UTF-16', Buffer.from(utf16).swap16()],
    ['UTF-16 with no byte-order mark', utf16.subarray(2)],
  ])('%s', async (_, content) => {
    const { deployment, findings } = await loadFolder(
      new Folder({ 'a.json': content, '.#a.json': 'an editor’s lock' }),
    );
    expect([findings.problems, deployment.server.publicUrl]).toEqual([[], 'https://sso.invalid/%C3%A9']);
  });

  test.each([
    ['Latin-1', Buffer.from(text, 'latin1'), { code: 'TEXT_ENCODING', line: 4, fix: 'Save it as UTF-8.' }],
    [
      'curly quotes',
      text.replace('"type"', '“type”'),
      { code: 'CONFIG_SYNTAX', line: 3, fix: 'Use straight double quotes.' },
    ],
    ['a missing comma', text.replace('",', '"'), { code: 'CONFIG_SYNTAX', line: 4 }],
    ['nothing', '', { code: 'CONFIG_SYNTAX' }],
    ['excessive nesting', '['.repeat(1e5), { code: 'CONFIG_SYNTAX' }],
    ['a misspelt type', '{"type": "server"}', { code: 'CONFIG_UNKNOWN_KIND', fix: 'Did you mean "Server"?' }],
    [
      'a type with a stray dot',
      '{"type": "Server."}',
      { message: '"Server." is not a known kind.', fix: 'Did you mean "Server"?' },
    ],
    ['an unknown type in a namespace', '{"dp": "a.b.Thing"}', { message: '"a.b.Thing" is not a known kind.' }],
    [
      'two types',
      '{"type": "Server", "dp": "Server#"}',
      { message: expect.stringContaining('"Server" and "Server#"') },
    ],
    ['a type that is no string', '{"type": 5}', { message: 'The type must be a string, but is 5.' }],
    ['an entry that is not an object', '[null]', { code: 'CONFIG_UNKNOWN_KIND' }],
  ])('%s is refused', async (_, content, expectedError) =>
    expect((await loadFolder(new Folder({ 'a.json': content }))).findings.problems).toMatchObject([expectedError]),
  );
});

test('a secret comes from the environment or a file, and is never shown', async () => {
  const withPassword = (keystorePassword, ...rest) =>
    load([sp({ keystore: keystore('sp-keys', { keystorePassword }) })], ...rest);
  expect((await withPassword({ env: 'SECRET' }, {}, { SECRET: PASSWORD })).findings.problems).toEqual([]);
  expect(
    (await withPassword({ file: 'keys/secret' }, { files: { 'keys/secret': `${PASSWORD}\r\n` } })).findings.problems,
  ).toEqual([]);
  expect(codes((await withPassword({ env: 'SECRET' })).findings.problems)).toEqual(['CONFIG_SECRET_MISSING']);
  expect((await withPassword(123456)).findings.problems).toMatchObject([
    { message: expect.not.stringContaining('123456') },
  ]);
});

const mockIdp = new MockIdp('theirs');
const mockSp = new MockSp('theirs');
const withIdp = (peer = {}, own = {}, metadata = mockIdp.metadata()) => [
  [sp({ peerSamlMetadataIds: ['theirs'], ...own }), filePeer('theirs', peer)],
  { files: { 'metadata/theirs.xml': metadata } },
];
const withSp = (own = {}, metadata = {}, rule = {}) => [
  [idp({ peerSamlMetadataIds: ['theirs'], ...own }), template(rule), filePeer('theirs')],
  { files: mockSp.files(metadata) },
];
const ldap = (more) => [
  [{ type: 'LdapUserSource', key: 'ldap', url: 'ldaps://ldap.invalid', searchBase: 'dc=x', ...more }],
];
const twoIdps = aggregate([mockIdp.metadata(), new MockIdp('second').metadata()]);

test.each([
  ['two Servers', 'CONFIG_DUPLICATE_KEY', [[{ type: 'Server' }]]],
  ['two objects with one key', 'CONFIG_DUPLICATE_KEY', [[template(), template()]]],
  [
    'a user listed twice',
    'CONFIG_DUPLICATE_KEY',
    [[], { files: { 'users/users.json': { users: [USERS[0], USERS[0]] } } }],
  ],
  [
    'a plaintext password in a users file',
    'CONFIG_INVALID_VALUE',
    [[], { files: { 'users/users.json': { users: [{ name: 'a', passwordHash: 'clear' }] } } }],
  ],
  [
    'a reference of the wrong type',
    'CONFIG_REFERENCE_UNKNOWN',
    [idpAndSp({ sp: { peerSamlMetadataIds: [{ key: 'idp', type: 'Keystore' }] } })],
  ],
  [
    'two user sources with neither selected',
    'CONFIG_REFERENCE_UNKNOWN',
    [[...idpAndSp(), { type: 'SamlUserSource', key: 'more', endpointId: 'sp' }]],
  ],
  ['one path for two endpoints', 'CONFIG_CLASH', [idpAndSp({ sp: { contextPath: '/saml-idp/', entityId: 'urn:sp' } })]],
  [
    'an ACS on another endpoint’s path',
    'CONFIG_CLASH',
    [idpAndSp({ sp: { assertionConsumerServiceUrl: 'https://x.invalid/saml-idp/login' } })],
  ],
  ['an endpoint at /healthz', 'CONFIG_CLASH', [[sp({ contextPath: '/healthz' })]]],
  [
    'a login with nothing signed',
    'CONFIG_CONFLICT',
    withSp({ signResponseMessages: false }, {}, { signSamlAssertion: false }),
  ],
  [
    'an override that leaves nothing signed',
    'CONFIG_CONFLICT',
    [idpAndSp({ template: { signSamlAssertion: false }, spPeer: { overrides: { signResponseMessages: false } } })],
  ],
  [
    'requiring signatures with the policy disabled',
    'CONFIG_CONFLICT',
    withSp({ wantRequestMessagesSigned: true, signatureValidationPolicy: 'disabled' }),
  ],
  ['persistent NameIDs with no secret', 'CONFIG_CONFLICT', withSp({}, {}, { nameId: { format: 'persistent' } })],
  [
    'an override that allows unsigned logins',
    'UNSIGNED_LOGINS',
    withIdp({ overrides: { signatureValidationPolicy: 'optional', wantAssertionsSigned: false } }),
  ],
  ['RSA1_5 for one peer', 'CONFIG_CONFLICT', withIdp({ overrides: { allowLegacyAlgorithms: ['RSA1_5'] } })],
  ['a keystore in overrides', 'CONFIG_UNKNOWN_PROPERTY', withIdp({ overrides: { keystore: {} } })],
  ['CRLs without path validation', 'CRL_MALFORMED CONFIG_CONFLICT', withIdp({ crlFiles: ['main.json'] })],
  ['an aggregate without qualifyUserIds', 'CONFIG_CONFLICT', withIdp({}, {}, twoIdps)],
  ['a file and a URL', 'CONFIG_CONFLICT', withIdp({ url: 'https://x.invalid/' })],
  ['unsigned metadata over plain http', 'CONFIG_CONFLICT', withIdp({ file: undefined, url: 'http://x.invalid/' })],
  ['an SP as an SP’s peer', 'METADATA_INVALID', withIdp({}, {}, mockSp.metadata())],
  ['a missing file', 'FILE_UNREADABLE', withIdp({ file: 'absent.xml' })],
  ['signing with no key', 'CONFIG_CONFLICT', [[sp({ keystore: undefined })]]],
  [
    'enforced encryption with no key',
    'CONFIG_CONFLICT',
    [[sp({ enforceAssertionEncryption: true, keystore: keystore('sp-keys', { decryptionKeyAlias: undefined }) })]],
  ],
  ['ECDSA with an RSA key', 'KEY_UNSUITABLE', [[sp({ signatureAlgorithm: 'ECDSA_SHA256' })]]],
  ['an attribute header that /auth reserves', 'CONFIG_CONFLICT', [[sp({ attributeHeaders: { a: 'x-auth-user' } })]]],
  [
    'a console on a non-loopback address with no token',
    'CONFIG_CONFLICT',
    [[], { server: { admin: { host: '0.0.0.0' } } }],
  ],
  ['a store that is not Redis', 'CONFIG_INVALID_VALUE', [[], { server: { store: { url: 'http://x.invalid' } } }]],
  ['unencrypted LDAP to a non-loopback host', 'CONFIG_CONFLICT', ldap({ url: 'ldap://ldap.invalid' })],
  ['an empty bind password', 'CONFIG_CONFLICT', ldap({ bindDn: 'cn=x', bindPassword: '' })],
  ['a broken LDAP filter', 'CONFIG_INVALID_VALUE', ldap({ searchFilter: '(&(uid={username})' })],
])('%s is a configuration error: %s', async (_, expected, args) =>
  expect(codes((await load(...args)).findings.problems).join(' ')).toBe(expected),
);

describe('warnings about a valid configuration', () => {
  const signingWith = (signing, published, more = {}) => [
    [
      sp({
        keystore: keystore('sp-keys', {
          decryptionKeyAlias: undefined,
          signingPublicKeyAliases: published && ['published'],
        }),
        ...more,
      }),
    ],
    { files: { 'keys/sp.p12': keystoreFile({ signing, ...(published && { published: published.certificate }) }) } },
  ];
  const publishing = (pairs) => mockIdp.metadata({ keys: keyDescriptor('signing', pairs) });

  test.each([
    ['nothing', '', [idpAndSp()]],
    [
      'a published certificate that is not a trust anchor for the signing key',
      'SIGNING_KEY_NOT_ANCHORED',
      signingWith(leaf, key('stranger')),
    ],
    ['a chain that is not imprinted', 'ONLY_CA_PUBLISHED CHAIN_NOT_IMPRINTED', signingWith(leaf, root)],
    ['a chain that is imprinted', 'ONLY_CA_PUBLISHED', signingWith(leaf, root, { imprintCertificates: true })],
    [
      'an endpoint’s own certificate that is about to expire',
      'CERTIFICATE_EXPIRING',
      signingWith(issue('soon', { notAfter: Date.now() + 29 * DAY })),
    ],
    ['an endpoint’s own key that is too short', 'ALGORITHM_WEAK', signingWith(key('short', 'rsa-1024'))],
    [
      'a peer’s expired certificate',
      'CERTIFICATE_EXPIRED',
      withIdp({}, {}, publishing([issue('old', { notAfter: Date.now() - 1000 })])),
    ],
    [
      'a CA anchor with no signerSubjects',
      'ANCHOR_UNPINNED',
      withIdp({}, { certPathValidationEnabled: true }, publishing([root])),
    ],
    ['a CA without path validation', 'PEER_MISMATCH', withIdp({}, {}, publishing([intermediate]))],
    [
      'encryption to a peer with no key',
      'ENCRYPTION_KEY_MISSING',
      withSp({ encryptNameIds: true }, { keys: keyDescriptor('signing', [key('app')]) }),
    ],
    [
      'an SP that no template serves',
      'TEMPLATE_MISSING',
      withSp({}, {}, { assertionConsumerServiceUrls: ['https://x.invalid/'] }),
    ],
    [
      'weak algorithms',
      'ALGORITHM_WEAK ALGORITHM_WEAK ALGORITHM_WEAK',
      [[sp({ signatureAlgorithm: 'RSA_SHA1', keyEncryptionAlgorithm: 'RSA1_5', allowLegacyAlgorithms: ['SHA1'] })]],
    ],
  ])('%s warns: %s', async (_, expected, args) => {
    const { problems, warnings } = (await load(...args)).findings;
    expect([problems, codes(warnings).join(' ')]).toEqual([[], expected]);
  });
});

test('a single-entity source completely overrides an aggregate’s entry, and entityIds filters an aggregate', async () => {
  const sameEntityIdp = new MockIdp('twin', { entityId: mockIdp.entityId });
  const files = { 'metadata/all.xml': twoIdps, ...sameEntityIdp.files() };
  const peersWith = async (more) =>
    (
      await load(
        [sp({ peerSamlMetadataIds: ['all', 'twin'], qualifyUserIds: true }), filePeer('all', more), filePeer('twin')],
        { files },
      )
    ).deployment.endpoints.get('sp:sp').peers;
  const peers = await peersWith({});
  expect([peers.size, peers.get(mockIdp.entityId).metadata.signingCertificates.map(({ subject }) => subject)]).toEqual([
    2,
    ['CN=twin'],
  ]);
  expect((await peersWith({ entityIds: [mockIdp.entityId] })).size).toBe(1);
});

test.each([[['frobnicate']], [[]], [['init', '--port', 'x']], [['metadata']], [['inspect', '-', '--at', 'noon']]])(
  'signet %j is a usage error',
  async (args) => {
    const { status, stderr } = await signet(args);
    expect([status, stderr]).toEqual([2, expect.stringMatching(/^(error|Usage): /)]);
  },
);
