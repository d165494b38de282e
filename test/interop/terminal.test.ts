import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { MAIN, run } from '../support/command.js';
import { atEnd, Folder } from '../support/files.js';
import { jksFile } from '../support/jks.js';
import { key, pems } from '../support/keys.js';
import { MockIdp } from '../support/mock-peers.js';
import { eventually } from '../support/net.js';
import { Admin } from '../support/set-up.js';
import { USERS } from '../support/site.js';

/** util-linux's script gives the command a terminal. */
const onTerminal = ({ folder }, line, answers) =>
  run('script', ['-qec', `"${process.execPath}" "${MAIN}" ${line}`, '/dev/null'], {
    cwd: folder.root,
    input: `${answers.join('\n')}\n`,
  });

test('on a terminal, peer add prompts for missing values, and for confirmation before it changes user IDs', async () => {
  const admin = await Admin.afterInit();
  const { status, stdout } = await onTerminal(admin, 'peer add wiki', [
    'idp',
    '',
    'urn:wiki',
    'https://wiki.invalid/acs',
  ]);
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(/The endpoint[^]*Its metadata[^]*Its entity ID[^]*Its ACS/),
  ]);
  expect(admin.json('config/peer-wiki.json')).toMatchObject({
    entityId: 'urn:wiki',
    assertionConsumerServiceUrl: 'https://wiki.invalid/acs',
  });

  admin.folder.write('idp.pem', pems(new MockIdp('corp').signing));
  const addIdp = (name, ...more) =>
    onTerminal(admin, `peer add ${name} --endpoint sp --entity-id urn:${name}`, [
      'https://idp.invalid/sso',
      'idp.pem',
      ...more,
    ]);
  expect([(await addIdp('first')).status, (await addIdp('second', 'n')).status]).toEqual([0, 2]);
  expect(admin.json('config/sp.json').peerSamlMetadataIds).toEqual(['first']);
  expect((await addIdp('second', 'y')).status).toBe(0);
});

/** Types each answer only once its question is shown, as a person does. */
async function converse(folder, line, answers: [question: string, answer: string][]) {
  const child = spawn('script', ['-qec', `"${process.execPath}" "${MAIN}" ${line}`, '/dev/null'], { cwd: folder.root });
  atEnd(() => child.kill());
  const closed = once(child, 'close');
  let stdout = '';
  child.stdout.on('data', (chunk) => (stdout += chunk));
  for (const [question, answer] of answers) {
    await eventually(() => stdout.includes(question));
    child.stdin.write(`${answer}\n`);
  }
  const [status] = await closed;
  return { status, stdout };
}

test('on a terminal, user add asks before it replaces a user, and not for a new one', async () => {
  const folder = new Folder({ 'users.json': { users: USERS } });
  const before = folder.read('users.json');
  const add = (name, ...answers) => converse(folder, `user add ${name} --file users.json`, answers);
  const passwords = [
    ['Password:', 'hidden'],
    ['The same again:', 'hidden'],
  ];
  for (const answer of ['n', ''])
    expect(await add('alice', ['already exists', answer])).toMatchObject({
      status: 2,
      stdout: expect.stringContaining('Nothing was changed'),
    });
  expect(folder.read('users.json')).toBe(before);
  const replaced = await add('alice', ['already exists', 'y'], ...passwords);
  expect(replaced).toMatchObject({ status: 0, stdout: expect.stringContaining('Replaced alice') });
  expect(replaced.stdout).not.toContain('hidden');
  expect(await add('carol', ...passwords)).toMatchObject({ status: 0, stdout: expect.not.stringContaining('exists') });
});

test('on a terminal, keys import asks for the passwords of a JKS file and of its key', async () => {
  const folder = new Folder({ 'old.jks': jksFile({ idp: key('idp') }, 'store', { idp: 'own' }) });
  const result = await converse(folder, 'keys import new.p12 --keystore old.jks', [
    ['Password of old.jks', 'store'],
    ['Password of the key "idp"', 'own'],
    ['Password for the new keystore', 'new'],
    ['The same again', 'new'],
  ]);
  expect(result).toMatchObject({ status: 0, stdout: expect.stringContaining('idp (privateKey)') });
});
