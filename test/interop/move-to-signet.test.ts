import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { Agent } from '../support/agent.js';
import { sessionOf } from '../support/flows.js';
import { aggregate, FORMAT } from '../support/mock-peers.js';
import { Admin, blocksIn, PASSWORD_OF_USER } from '../support/set-up.js';
import { attributeIn } from '../support/xml.js';
import { startMellon } from './peers/mellon.js';
import { startShibboleth } from './peers/shibboleth.js';
import { startSimpleSamlIdp } from './peers/simplesamlphp.js';

const PAGE = 'docs/move-to-signet.md';
const commandsWith = (word: string) =>
  blocksIn(PAGE, 'sh')
    .find((block) => block.includes(word))
    .trim()
    .split('\n');
const [template, usersFile] = blocksIn(PAGE, 'json');
const [maria] = JSON.parse(usersFile).users;
const CREDENTIALS = { username: maria.name, password: PASSWORD_OF_USER };
const MAIL = [maria.attributes.mail];

/** Starts SimpleSAMLphp with persistent NameIDs, and with the page's user and her bcrypt hash. */
async function startIdp() {
  const salt = randomUUID();
  const idp = await startSimpleSamlIdp(aggregate([]), {
    source: { 0: 'authcrypt:Hash', [`${maria.name}:${maria.passwordHash}`]: maria.attributes },
    hosted: {
      NameIDFormat: FORMAT.persistent,
      authproc: { 10: { class: 'saml:PersistentNameID', attribute: 'employeeNumber' } },
    },
    config: { secretsalt: salt },
  });
  const trust = (...sps) =>
    idp.folder.write('signet.xml', aggregate(sps.map(({ metadata }) => metadata.replace(/<\?xml.*?\?>/, ''))));
  return { ...idp, salt, trust };
}

function adminWith(url: string, files: Record<string, string>) {
  const admin = new Admin(url);
  for (const [name, content] of Object.entries(files)) admin.folder.write(name, content);
  return admin;
}

const refusalsOf = (admin: Admin) => admin.logs.filter(({ event }) => event === 'refusal');

test('Signet takes the place of SimpleSAMLphp, under an unchanged Shibboleth SP and mellon', async () => {
  const old = await startIdp();
  const sps = [await startShibboleth(old.metadata), await startMellon(old.metadata, { generator: 'script' })];
  old.trust(...sps);
  const sessionsOf = (agent: Agent) => Promise.all(sps.map((sp) => sp.session(agent)));
  async function logInToBoth() {
    const agent = new Agent();
    await agent.logIn(sps[0].loginUrl, CREDENTIALS);
    // The second login is single sign-on, without a password.
    await agent.open(sps[1].loginUrl);
    return agent;
  }
  const earlier = await logInToBoth();
  const before = await sessionsOf(earlier);
  expect(before).toEqual(
    sps.map(() => ({ nameId: expect.stringMatching(/^[\da-f]{40}$/), attributes: { mail: MAIL } })),
  );
  expect(before[0].nameId).not.toBe(before[1].nameId);
  // mellon fails a LogoutRequest, from any IdP, if it has an older session with the same NameID.
  expect((await earlier.open(sps[0].logoutUrl)).body).toBe('Goodbye');
  await old.stop();

  const admin = adminWith(new URL(old.logoutUrl).origin, {
    'old-idp.xml': old.metadata,
    'server.pem': old.folder.read('key.pem'),
    'server.crt': old.folder.read('certificate.pem'),
    'wiki.xml': sps[0].metadata,
    'intranet.xml': sps[1].metadata,
  });
  await admin.type(commandsWith('server.pem')[0]);
  admin.folder.write('keystores/old.salt', `${old.salt}\n`);
  admin.folder.write('config/template.json', template);
  admin.folder.write('config/users/users.json', usersFile);
  const [preview, serve] = commandsWith('signet preview');
  expect((await admin.type(preview)).stdout).toContain(before[0].nameId);
  expect(serve).toBe('signet serve');
  await admin.serve();

  for (const initiator of sps) {
    const agent = await logInToBoth();
    expect(await sessionsOf(agent)).toEqual(before);
    expect((await agent.open(initiator.logoutUrl)).body).toBe('Goodbye');
    expect(await sessionsOf(agent)).toEqual([undefined, undefined]);
    expect((await agent.open(initiator.loginUrl)).asksForPassword).toBe(true);
  }
  expect(refusalsOf(admin)).toEqual([]);
  const wrong = await new Agent().logIn(sps[0].loginUrl, { ...CREDENTIALS, password: 'another password' });
  expect(wrong.asksForPassword).toBe(true);
  const refetched = await new Agent().get(`${admin.url}/simplesaml/saml2/idp/metadata.php`);
  expect(attributeIn(refetched.body, 'entityID')).toBe(attributeIn(old.metadata, 'entityID'));
});

describe.each([
  ['mellon', (metadata) => startMellon(metadata, { generator: 'script' }), 'mellon.test.key', 'mellon.test.cert'],
  ['Shibboleth SP', (metadata) => startShibboleth(metadata), 'key.pem', 'certificate.pem'],
])('Signet takes the place of %s', (_, start, keyFile, certificateFile) => {
  test('under an unchanged SimpleSAMLphp', async () => {
    const idp = await startIdp();
    const old = await start(idp.metadata);
    idp.trust(old);
    const earlier = new Agent();
    await earlier.logIn(old.loginUrl, CREDENTIALS);
    const { nameId } = await old.session(earlier);
    expect(nameId).toMatch(/^[\da-f]{40}$/);
    await old.stop();

    const admin = adminWith(old.url, {
      'old-sp.xml': old.metadata,
      'sp.key': old.folder.read(keyFile),
      'sp.crt': old.folder.read(certificateFile),
      'idp.xml': idp.metadata,
    });
    const [migrate, serve] = commandsWith('old-sp.xml');
    await admin.type(migrate);
    expect(serve).toBe('signet serve');
    await admin.serve();

    const sp = `${admin.url}/saml-sp`;
    for (const logOut of [(agent) => agent.logOut(`${sp}/logout`), (agent) => agent.open(idp.logoutUrl)]) {
      const agent = new Agent();
      await agent.logIn(`${sp}/login`, CREDENTIALS);
      expect(await sessionOf(agent, sp)).toMatchObject({ userId: nameId, attributes: { mail: MAIL } });
      await logOut(agent);
      expect({ atSp: await sessionOf(agent, sp), atIdp: await idp.session(agent) }).toEqual({});
    }
    expect(refusalsOf(admin)).toEqual([]);
  });
});
