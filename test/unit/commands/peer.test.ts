import { existsSync, readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { withItem, withoutValue } from '../../../src/cli/json-edit.js';
import { PRESETS } from '../../../src/cli/peer/presets.js';
import { Agent } from '../../support/agent.js';
import { PROJECT } from '../../support/command.js';
import { requestUrl, tryLogin } from '../../support/flows.js';
import { pems } from '../../support/keys.js';
import { aggregate, FORMAT, keyDescriptor, MockIdp, MockSp, samlAttribute, service } from '../../support/mock-peers.js';
import { eventually, serveHttp } from '../../support/net.js';
import { Admin, PASSWORD_OF_USER } from '../../support/set-up.js';
import { instant, NS, textIn } from '../../support/xml.js';

const app = new MockSp('app');
const corp = new MockIdp('corp');
const words = (line) => line.split(' ');
const inlinePeerFlags = (peer) => [
  '--entity-id',
  peer.entityId,
  ...(peer.acs ? ['--acs-url', peer.acs] : ['--sso-url', `${peer.url}/sso`, '--certificate', 'corp.pem']),
];
const preview = async (admin, peer) =>
  (await admin.run(...words(`preview --endpoint idp --peer ${peer} --user maria --json`))).json();
const asSite = (admin) => ({
  idp: `${admin.url}/saml-idp`,
  sp: `${admin.url}/saml-sp`,
  agent: () => new Agent(),
  causeOf: () => undefined,
});

async function setUpWithUser() {
  const admin = await Admin.afterInit();
  const attributes = [
    'mail=maria@example.org',
    'sn=Lind',
    'salary=1',
    'immutableId=AbC1',
    'groups=staff',
    'groups=aws-123456789012-Admin',
  ];
  await admin.must('user', 'add', 'maria', ...attributes.flatMap((pair) => ['--attribute', pair]));
  admin.folder.write('corp.pem', pems(corp.signing));
  return admin;
}

let original;
const adminWithUser = async () => (await (original ??= setUpWithUser())).copy();

test('peer add and peer remove take effect on a running server, and preserve comments in the configuration', async () => {
  const admin = await adminWithUser();
  const commented = admin.folder
    .read('config/idp.json')
    .replace('"peerSamlMetadataIds": []', '// Ours.\n  "peerSamlMetadataIds": [\n    // None yet.\n  ]');
  admin.folder.write('config/idp.json', commented);
  admin.folder.write('logo.svg', '<svg xmlns="http://www.w3.org/2000/svg"/>');
  await admin.serve();
  const { stdout } = await admin.must(
    'peer',
    'add',
    'app',
    ...inlinePeerFlags(app),
    ...words('--logo logo.svg --name-id emailAddress --attribute login=userId --attribute surname=sn'),
  );
  expect(stdout).toMatch(/Single sign-on URL[^]*BEGIN CERTIFICATE/);
  const logIn = () => admin.logIn(requestUrl(asSite(admin), app), { stopAt: app.url });
  const xml = await eventually(async () => (await logIn()).message?.xml);
  expect(
    [textIn(xml, 'NameID'), ...xml.matchAll(/Name="(\w+)".*?Value>([^<]*)/g)].map((one) =>
      one.input ? one.slice(1) : one,
    ),
  ).toEqual(['maria@example.org', ['login', 'maria'], ['surname', 'Lind']]);
  expect((await admin.must('peer', 'list', '--json')).json().peers).toMatchObject([
    { key: 'app', endpoint: 'idp', role: 'sp', entityId: app.entityId, template: 'app' },
  ]);

  await admin.must('peer', 'remove', 'app');
  await eventually(async () => (await logIn()).code === 'ISSUER_UNKNOWN');
  expect(admin.folder.read('config/idp.json')).toBe(commented);
  expect(
    ['peer-app.json', 'template-app.json', 'peers/app/logo.svg'].filter((name) =>
      existsSync(admin.folder.path(`config/${name}`)),
    ),
  ).toEqual([]);
  expect((await admin.run('peer', 'add', 'app', ...inlinePeerFlags(app), '--logo', 'logo.svg')).status).toBe(0);
});

test('peer add with a metadata URL pins the entity ID, and derives the template from the metadata', async () => {
  const admin = await adminWithUser();
  const requested = [['urn:oid:0.9.2342.19200300.100.1.3', 'mail'], ['Last_Name'], ['urn:x:1', 'uid']]
    .map(
      ([name, friendly]) => `<md:RequestedAttribute Name="${name}"${friendly ? ` FriendlyName="${friendly}"` : ''}/>`,
    )
    .join('');
  const consumers = `<md:NameIDFormat>urn:other</md:NameIDFormat><md:NameIDFormat> ${FORMAT.persistent} </md:NameIDFormat>${service('AssertionConsumerService', 'POST', app.acs, { index: 1 })}<md:AttributeConsumingService index="1">${requested}</md:AttributeConsumingService>`;
  const { url } = await serveHttp((_, response) => response.end(app.metadata({ consumers })));
  await admin.must('peer', 'add', 'app', '--endpoint', 'idp', '--metadata', url);
  expect(admin.json('config/peer-app.json')).toMatchObject({
    url,
    entityIds: [app.entityId],
    templateId: 'app',
    overrides: { encryptAssertions: true },
  });
  const result = await preview(admin, 'app');
  expect(result).toMatchObject({ nameIdFormat: FORMAT.persistent, nameIdRule: 'pairwise, from the immutable ID' });
  expect(result.attributes).toEqual({
    'urn:oid:0.9.2342.19200300.100.1.3': ['maria@example.org'],
    Last_Name: ['Lind'],
    'urn:x:1': ['maria'],
  });
  expect(result.rules.map(({ rule }) => rule)).toEqual(['from mail', 'from sn', 'expression userId']);
  expect((await admin.run('check', '--json')).json().warnings).toEqual([]);

  admin.folder.write('any-use.xml', new MockSp('plain').metadata({ keys: keyDescriptor(undefined, [app.signing]) }));
  await admin.must(...words('peer add plain --endpoint idp --metadata any-use.xml'));
  expect(admin.json('config/peer-plain.json').overrides).toBeUndefined();
});

test('peer add sets ignoreValidUntil for a metadata file that expires within days, and says so', async () => {
  const admin = await Admin.afterInit('--role', 'idp');
  admin.folder.write('app.xml', app.metadata({ root: { validUntil: instant(2 * 86_400) } }));
  expect((await admin.must(...words('peer add app --metadata app.xml'))).stdout).toContain(
    'ignoreValidUntil now overrules',
  );
  expect((await admin.run('check', '--json')).json().warnings).toEqual([]);
});

describe('a failed peer add changes no file', () => {
  let admin;
  beforeAll(async () => {
    admin = await adminWithUser();
    await admin.must('peer', 'add', 'app', ...inlinePeerFlags(app));
    admin.folder.write('corp.xml', corp.metadata());
    admin.folder.write('both.xml', aggregate([app.metadata(), corp.metadata()]));
    admin.folder.write('all.xml', aggregate([corp.metadata(), new MockIdp('other').metadata()]));
  });

  test.each([
    ['app --entity-id urn:new --acs-url https://new.invalid', 1, 'already a peer "app"'],
    [`new --entity-id ${app.entityId} --acs-url https://new.invalid`, 1, 'is already the peer "app"'],
    ['new --entity-id urn:new --acs-url nope', 1, 'every file is back'],
    ['new --entity-id urn:new --acs-url https://new.invalid --logo corp.pem', 1, 'not an image'],
    ['new --entity-id urn:new --acs-url https://new.invalid --name-id mail', 1, '"emailAddress"'],
    ['new --endpoint idp --metadata corp.xml', 1, 'no usable SP'],
    ['new --endpoint sp --metadata all.xml', 1, 'Give --entity-id one of them'],
    ['new --endpoint sp --metadata corp.xml --signer corp.pem', 1, 'SIGNATURE_MISSING'],
    ['new --endpoint sp --metadata http://corp.invalid/metadata', 2, 'plain http'],
    ['new --entity-id urn:new --sso-url https://new.invalid --certificate all.xml', 1, 'all.xml: '],
    ['new --entity-id urn:new --sso-url https://new.invalid', 2, '--certificate is missing'],
    ['new --endpoint sp --preset aws', 2, '--preset is for an application'],
    ['new --metadata both.xml', 2, '--endpoint is missing'],
    ['new --metadata http://corp.invalid/metadata', 2, 'plain http'],
    ['new --metadata corp.xml --signer corp.pem', 1, 'SIGNATURE_MISSING'],
    ['../new --entity-id urn:new --acs-url https://new.invalid', 2, 'letters, digits'],
  ])('%s', async (line, status, message) => {
    const before = admin.snapshot();
    expect(await admin.run('peer', 'add', ...words(line))).toMatchObject({
      status,
      stderr: expect.stringContaining(message),
    });
    expect(admin.snapshot()).toEqual(before);
  });

  test('preview reports an unknown user or an unknown peer', async () => {
    expect((await admin.run(...words('preview --endpoint idp --peer app --user nobody'))).stderr).toContain(
      'knows no user "nobody"',
    );
    expect((await admin.run(...words('preview --endpoint idp --peer wiki --user maria'))).stderr).toContain(
      'Use one of: "app"',
    );
  });
});

test('peer add --metadata picks the only endpoint that suits the role in the metadata', async () => {
  const admin = await adminWithUser();
  const add = async (key, xml, ...more) =>
    (await admin.must('peer', 'add', key, '--metadata', admin.folder.write(`${key}.xml`, xml), ...more)).stdout;
  expect(await add('app', app.metadata())).toContain('to "idp"');
  const both = aggregate([app.metadata(), corp.metadata()]);
  expect(await add('corp', both, '--entity-id', corp.entityId)).toContain('to "sp"');
});

test('peer add and check say what logout needs, until the peer has a certificate or allowUnsignedLogout', async () => {
  const admin = await adminWithUser();
  const add = (peer, ...more) =>
    admin.must('peer', 'add', peer.name, ...inlinePeerFlags(peer), '--slo-url', `${peer.url}/slo`, ...more);
  const warnings = async () => (await admin.run('check', '--json')).json().warnings;
  expect((await add(new MockSp('signs'), '--certificate', 'corp.pem')).stderr).toBe('');
  expect((await add(app)).stderr).toMatch(/every LogoutRequest[^]*--certificate[^]*allowUnsignedLogout/);
  expect(await warnings()).toMatchObject([{ code: 'PEER_MISMATCH', message: expect.stringContaining(app.entityId) }]);
  admin.folder.editJson('config/peer-app.json', (peer) => (peer.allowUnsignedLogout = true));
  expect(await warnings()).toEqual([]);
});

test('two concurrent peer adds both succeed, and the second IdP turns on qualifyUserIds with a notice', async () => {
  const admin = await adminWithUser();
  const results = await Promise.all(
    [corp, new MockIdp('other')].map((peer) => admin.must('peer', 'add', peer.name, ...inlinePeerFlags(peer))),
  );
  expect(results.filter(({ stdout }) => stdout.includes('qualifyUserIds is now true'))).toHaveLength(1);
  expect(admin.json('config/sp.json')).toMatchObject({
    qualifyUserIds: true,
    peerSamlMetadataIds: expect.arrayContaining(['corp', 'other']),
  });
});

test('peer add refuses a member of an aggregate, and peer remove says that the aggregate still supplies it', async () => {
  const admin = await adminWithUser();
  admin.folder.write('config/all.xml', aggregate([corp.metadata(), new MockIdp('other').metadata()]));
  await admin.must('peer', 'add', 'corp', ...inlinePeerFlags(corp));
  admin.folder.write('config/all.json', { type: 'SamlMetadata', key: 'all', file: 'all.xml' });
  admin.folder.editJson('config/sp.json', (sp) =>
    Object.assign(sp, { qualifyUserIds: true, peerSamlMetadataIds: ['corp', 'all'] }),
  );
  expect((await admin.must('peer', 'remove', 'corp')).stdout).toContain('is still a peer, through "all"');
  expect((await admin.run('peer', 'add', 'corp', ...inlinePeerFlags(corp))).stderr).toContain(
    'already a peer, through "all"',
  );
});

test('peer remove deletes a broken peer from a file with other objects, and keeps a shared template', async () => {
  const admin = await adminWithUser();
  const peer = (key, more) => JSON.stringify({ type: 'SamlMetadata', key, templateId: 'old', ...more });
  const good = peer('good', { entityId: app.entityId, assertionConsumerServiceUrl: app.acs });
  const shared = '{"type":"SamlAssertionConstructionTemplate","key":"old"}';
  admin.folder.write(
    'config/more.json',
    `[\n  ${shared},\n  ${good}, // stays\n  ${peer('old', { file: 'gone.xml' })}\n]`,
  );
  admin.folder.editJson('config/idp.json', (idp) => (idp.peerSamlMetadataIds = [{ key: 'old' }, 'good']));
  await admin.must('peer', 'remove', 'old');
  expect(admin.folder.read('config/more.json')).toBe(`[\n  ${shared},\n  ${good} // stays\n]`);
  expect((await admin.run('check')).status).toBe(0);
});

test.each([
  ['{"a": []}', '{"a": ["new"]}'],
  ['{"a": ["x"]}', '{"a": ["x", "new"]}'],
  ['{"a": [\r\n\t"x" // ] x\r\n]}', '{"a": [\r\n\t"x", // ] x\r\n\t"new"\r\n]}'],
  ['{"a": [ /* none */ ]}', '{"a": [ /* none */"new" ]}'],
])('withItem adds an array item to %j, and withoutValue removes it again', (before, after) => {
  expect(withItem(before, ['a'], 'new')).toBe(after);
  expect(withoutValue(after, ['a', before.includes('"x"') ? 1 : 0]).replace(' ]', ']')).toBe(before.replace(' ]', ']'));
});

describe('presets', () => {
  const AWS = 'https://aws.amazon.com/SAML/Attributes';
  const opaque = expect.stringMatching(/^[\da-f]{64}$/);
  const inlineSpFlags = (name) => inlinePeerFlags(new MockSp(name));
  const mail = ['maria@example.org'];
  const groups = ['staff', 'aws-123456789012-Admin'];
  let admin;
  beforeAll(async () => void (admin = await adminWithUser()));

  test.each([
    [
      'aws',
      [],
      opaque,
      {
        [`${AWS}/Role`]: ['arn:aws:iam::123456789012:role/Admin,arn:aws:iam::123456789012:saml-provider/signet'],
        [`${AWS}/RoleSessionName`]: ['maria'],
      },
    ],
    ['microsoft365', [], 'AbC1', { IDPEmail: mail }],
    ['google-workspace', inlineSpFlags('google'), mail[0], {}],
    [
      'salesforce',
      inlineSpFlags('salesforce'),
      mail[0],
      { 'User.Username': mail, 'User.Email': mail, 'User.LastName': ['Lind'] },
    ],
    [
      'slack',
      ['--acs-url', 'https://slack.invalid/sso/saml'],
      opaque,
      { 'User.Email': mail, 'User.Username': ['maria'], last_name: ['Lind'] },
    ],
    ['github', ['--entity-id', 'https://github.com/orgs/example'], opaque, { username: ['maria'], emails: mail }],
    ['gitlab', inlineSpFlags('gitlab'), opaque, { email: mail, username: ['maria'], last_name: ['Lind'], groups }],
    [
      'nextcloud',
      ['--entity-id', 'https://cloud.invalid/apps/user_saml/saml/metadata'],
      'maria',
      { uid: ['maria'], mail, groups },
    ],
  ])('%s', async (name, flags, nameId, attributes) => {
    const { stdout } = await admin.must('peer', 'add', name, '--preset', name, ...flags);
    expect(stdout).toContain(`${PRESETS[name].source}, and was not tried live`);
    const result = await preview(admin, name);
    expect([result.nameId, result.attributes]).toEqual([nameId, attributes]);
  });

  test('a reused user name gets a new NameID, and a user’s NameID survives a password change and a rename', async () => {
    const own = await adminWithUser();
    await own.must('peer', 'add', 'lab', '--preset', 'gitlab', ...inlineSpFlags('lab'));
    const nameIdOf = async (user) =>
      (await own.must('preview', '--endpoint', 'idp', '--peer', 'lab', '--user', user, '--json')).json().nameId;
    const first = await nameIdOf('maria');
    await own.must('user', 'password', 'maria');
    own.folder.editJson('config/users/users.json', ({ users }) => (users[0].name = 'married'));
    await own.must('user', 'add', 'maria', '--attribute', 'mail=new@example.org');
    expect(await nameIdOf('married')).toBe(first);
    expect(await nameIdOf('maria')).toEqual(expect.not.stringMatching(first));
    expect((await own.run('check', '--json')).json().warnings).toEqual([]);

    own.folder.editJson('config/template-lab.json', (template) => delete template.nameId.fromImmutableId);
    expect((await own.run('check', '--json')).json().warnings).toMatchObject([{ code: 'NAME_ID_REUSABLE' }]);
    own.folder.editJson('config/template-lab.json', (template) => (template.nameId.fromImmutableId = true));
    own.folder.editJson('config/users/users.json', ({ users }) => (users[1].id = users[0].id));
    expect((await own.run('check', '--json')).json().problems).toMatchObject([
      { message: expect.stringContaining('the same id') },
    ]);
  });

  test.each([
    ['Jürgen M', 'J=c3bcrgen=20M'],
    ['x', 'x='],
    [`${'a'.repeat(70)}!b`, `${'a'.repeat(60)}=21b`],
  ])('aws makes the user ID %j a legal RoleSessionName', async (name, expected) => {
    await admin.must('user', 'add', name, '--attribute', 'groups=aws-123456789012-Admin');
    const result = (await admin.must('preview', '--endpoint', 'idp', '--peer', 'aws', '--user', name, '--json')).json();
    expect(result.attributes[`${AWS}/RoleSessionName`]).toEqual([expected]);
  });

  test('microsoft365 with metadata accepts a request signed with SHA-1, and still responds with SHA-256', async () => {
    const own = await adminWithUser();
    const microsoft = new MockSp('microsoft', { entityId: 'urn:federation:MicrosoftOnline' });
    await own.must(
      'peer',
      'add',
      'm365',
      '--preset',
      'microsoft365',
      '--metadata',
      own.folder.write('m.xml', microsoft.metadata()),
    );
    await own.serve();
    const url = `${own.url}/saml-idp/SingleSignOnService`;
    const request = microsoft.sign(microsoft.message('AuthnRequest', { Destination: url }), 'AuthnRequest', {
      signatureAlgorithm: `${NS.ds}rsa-sha1`,
      reference: { digestAlgorithm: `${NS.ds}sha1` },
    });
    expect(request).toContain('xmldsig#rsa-sha1');
    const agent = new Agent();
    const form = await agent.follow(agent.post(url, { SAMLRequest: Buffer.from(request).toString('base64') }));
    const { message } = await agent.submit(form, { username: 'maria', password: PASSWORD_OF_USER });
    expect(message.xml).toMatch(/rsa-sha256.*>AbC1</s);
    expect(message.xml).not.toContain('sha1"');
  });

  test('IdP presets rename the claims, and never accept an unsigned login', async () => {
    const idps = ['entra', 'adfs', 'okta', 'google'].map((name) => new MockIdp(name, { signing: corp.signing }));
    for (const idp of idps) await admin.must('peer', 'add', idp.name, '--preset', idp.name, ...inlinePeerFlags(idp));
    expect((await admin.run('check', '--json')).json()).toMatchObject({ ok: true, warnings: [] });
    await admin.serve();
    const claim = 'http://schemas.xmlsoap.org/ws/2005/05/identity/claims/emailaddress';
    for (const [at, idp] of idps.entries()) {
      const attempt = async (make) => (await tryLogin(asSite(admin), make, `?idp=${idp.entityId}`)).session;
      expect((await attempt((to) => idp.login(to, { statement: samlAttribute(claim, ...mail) }))).attributes).toEqual({
        [at < 2 ? 'mail' : claim]: mail,
      });
      expect(await attempt((to) => idp.response(to, idp.assertion(to)))).toBeUndefined();
    }
  });

  test('every preset is listed in the docs, with a link to its source', () => {
    const docs = ['first-application', 'company-idp', 'national-eid']
      .map((page) => readFileSync(`${PROJECT}docs/${page}.md`, 'utf8'))
      .join();
    for (const [name, { source }] of Object.entries(PRESETS)) expect(docs).toContain(`[\`${name}\`](${source})`);
  });
});
