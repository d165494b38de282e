import { describe, expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { sessionOf } from '../support/flows.js';
import { Admin, blocksIn } from '../support/set-up.js';
import { ALICE_ATTRIBUTES } from '../support/site.js';
import { attributeIn } from '../support/xml.js';
import { startMellon } from './peers/mellon.js';
import { startNodeSaml } from './peers/node-saml.js';
import { startPython3Saml } from './peers/python3-saml.js';
import { SSP_IDP, startSimpleSamlIdp } from './peers/simplesamlphp.js';

const linesOf = (block) => block.trim().split('\n');

async function expectNoFinding(admin) {
  expect((await admin.run('check', '--json')).json()).toMatchObject({ ok: true, problems: [], warnings: [] });
}

describe.each([
  ['node-saml', (metadata) => startNodeSaml(metadata, { defaults: true })],
  ['python3-saml', (metadata) => startPython3Saml(metadata, { defaults: true })],
  ['mod_auth_mellon', (metadata) => startMellon(metadata, { generator: 'script' })],
])('"Your first application" with %s, at its default settings', (_, start) => {
  const [steps, withMetadata] = blocksIn('docs/first-application.md', 'sh');
  const [init, addUser, addPeer, serve] = linesOf(steps);

  async function connect(line, edit = async () => {}) {
    const admin = await Admin.inEmptyFolder();
    await admin.type(init, { 'https://login.example.org': admin.url });
    await admin.type(addUser);
    const peer = await start((await admin.must('metadata', 'idp')).stdout);
    await admin.type(line, {
      'https://wiki.example.org/saml': attributeIn(peer.metadata, 'entityID'),
      'https://wiki.example.org/saml/acs': peer.acsUrl ?? `${peer.url}/mellon/postResponse`,
      'https://wiki.example.org/saml/metadata': admin.folder.write('theirs.xml', peer.metadata),
    });
    await edit(admin);
    await expectNoFinding(admin);
    expect(serve).toBe('signet serve');
    await admin.serve();
    const agent = new Agent();
    const page = await admin.logIn(peer.loginUrl, { agent, stopAt: peer.acsUrl });
    expect(admin.logs.filter(({ event }) => event === 'refusal')).toEqual([]);
    return peer.accept ? peer.accept(page.message.fields) : peer.session(agent);
  }

  test.each([
    ['an entity ID and an ACS URL', addPeer],
    ['its metadata', withMetadata],
  ])('logs a user in when the SP is added with %s', async (_, line) => {
    expect((await connect(line)).attributes.mail).toEqual(['maria@example.org']);
  });

  test('logs a user in when the signed attributes carry xsi:type', async () => {
    const addXsiType = ({ folder }) =>
      folder.editJson('config/template-wiki.json', ({ attributes }) =>
        attributes.forEach((rule) => (rule.type = 'string')),
      );
    expect((await connect(withMetadata, addXsiType)).attributes.mail).toEqual(['maria@example.org']);
  });
});

test('the README has the same first steps as docs/first-application.md', () => {
  expect(blocksIn('README.md', 'sh')).toContain(blocksIn('docs/first-application.md', 'sh')[0]);
});

test('"Log in with your company’s IdP" with SimpleSAMLphp, given its issuer, URL and certificate', async () => {
  const [init, connection, addPeer, serve] = blocksIn('docs/company-idp.md', 'sh').flatMap(linesOf);
  const admin = await Admin.inEmptyFolder();
  await admin.type(init, { 'https://app.example.org': admin.url });
  const { stdout } = await admin.type(connection);
  const [entityId, acsUrl] = [/^Entity ID.*: +(\S+)/m, /^ACS.*: +(\S+)/m].map((line) => line.exec(stdout)[1]);
  const peer = await startSimpleSamlIdp(undefined, { knowing: { [entityId]: { AssertionConsumerService: acsUrl } } });
  admin.folder.write('idp.pem', /X509Certificate>([^<]+)/.exec(peer.metadata)[1]);
  await admin.type(addPeer, {
    'https://idp.example.org/saml': SSP_IDP,
    'https://idp.example.org/sso': /SingleSignOnService [^>]*Location="([^"]+)/.exec(peer.metadata)[1],
  });
  await expectNoFinding(admin);
  expect(serve).toBe('signet serve');
  await admin.serve();
  const agent = new Agent();
  const page = await agent.logIn(`${admin.url}/saml-sp/login`);
  expect(page.body).toContain('Example Inc');
  expect(await sessionOf(agent, `${admin.url}/saml-sp`)).toMatchObject({
    issuer: SSP_IDP,
    attributes: ALICE_ATTRIBUTES,
  });
});
