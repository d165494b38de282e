import { expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { idpSite, postSoap, requestUrl, responseFor } from '../../support/flows.js';
import { MockSp, nameId } from '../../support/mock-peers.js';
import { user } from '../../support/site.js';
import { attributeIn, statusOf } from '../../support/xml.js';

const asker = new MockSp('asker');
const FILE = 'users/users.json';

const add = (site, password: string) =>
  signet(['user', 'add', 'alice', '--file', site.folder.path(FILE)], { input: password });
const remove = (site) =>
  site.folder.editJson(FILE, (file) => (file.users = file.users.filter(({ name }) => name !== 'alice')));

test.each([
  ['by user add', (site) => add(site, 'newcomer')],
  ['by hand', (site) => site.folder.editJson(FILE, ({ users }) => users.push(user('alice', 'newcomer')))],
])('a file user who is removed and added again %s is another person', async (_, addAgain) => {
  const site = await idpSite(asker);
  const agent = site.agent();
  const before = attributeIn(await responseFor(site, asker, agent), 'SessionIndex');
  remove(site);
  await addAgain(site);
  await site.reload();
  const ask = async (kind, path) =>
    (
      await postSoap(
        site,
        `${site.idp}/${path}`,
        asker.sign(asker.message(kind, {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`)),
      )
    ).body;

  expect((await agent.get(requestUrl(site, asker))).asksForPassword).toBe(true);
  expect(statusOf(await ask('AttributeQuery', 'AttributeService'))).toContain('UnknownPrincipal');
  const after = attributeIn(
    await responseFor(site, asker, agent, { credentials: { password: 'newcomer' } }),
    'SessionIndex',
  );
  expect(after).not.toBe(before);
  expect((await ask('AuthnQuery', 'AuthnQueryService')).match(/(?<=SessionIndex=")[^"]+/g)).toEqual([after]);
});

test('one who gets a new password from user add is the same, but must log in again', async () => {
  const site = await idpSite(asker);
  const agent = site.agent();
  await responseFor(site, asker, agent);
  await add(site, 'changed');
  await site.reload();
  const query = asker.sign(asker.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
  expect(statusOf((await postSoap(site, `${site.idp}/AttributeService`, query)).body)).toEqual(['Success']);
  expect((await agent.get(requestUrl(site, asker))).asksForPassword).toBe(true);
});
