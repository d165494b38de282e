import { expect, test } from 'vitest';
import { MAIN, run } from '../support/command.js';
import { pems } from '../support/keys.js';
import { MockIdp } from '../support/mock-peers.js';
import { Admin } from '../support/set-up.js';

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
