import { expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { idpSite, postSoap, requestUrl, responseFor } from '../../support/flows.js';
import { MockSp, nameId } from '../../support/mock-peers.js';
import { user } from '../../support/site.js';
import { attributeIn, statusOf } from '../../support/xml.js';

const requester = new MockSp('asker');
const FILE = 'users/users.json';

const add = (site, password: string) =>
  signet(['user', 'add', 'alice', '--file', site.folder.path(FILE)], { input: password });
const remove = (site) =>
  site.folder.editJson(FILE, (file) => (file.users = file.users.filter(({ name }) => name !== 'alice')));

test.each([
  ['by user add', (site) => add(site, 'newcomer')],
  ['by hand', (site) => site.folder.editJson(FILE, ({ users }) => users.push(user('alice', 'newcomer')))],
])('a file user who is removed and added again %s is treated as a different person', async (_, addAgain) => {
  const site = await idpSite(requester);
  const agent = site.agent();
  const oldSessionIndex = attributeIn(await responseFor(site, requester, agent), 'SessionIndex');
  remove(site);
  await addAgain(site);
  await site.reload();
  const sendQuery = async (kind, path) =>
    (
      await postSoap(
        site,
        `${site.idp}/${path}`,
        requester.sign(requester.message(kind, {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`)),
      )
    ).body;

  expect((await agent.get(requestUrl(site, requester))).asksForPassword).toBe(true);
  expect(statusOf(await sendQuery('AttributeQuery', 'AttributeService'))).toContain('UnknownPrincipal');
  const newSessionIndex = attributeIn(
    await responseFor(site, requester, agent, { credentials: { password: 'newcomer' } }),
    'SessionIndex',
  );
  expect(newSessionIndex).not.toBe(oldSessionIndex);
  expect((await sendQuery('AuthnQuery', 'AuthnQueryService')).match(/(?<=SessionIndex=")[^"]+/g)).toEqual([
    newSessionIndex,
  ]);
});

test('a user who gets a new password from signet user add remains the same person, but must log in again', async () => {
  const site = await idpSite(requester);
  const agent = site.agent();
  await responseFor(site, requester, agent);
  await add(site, 'changed');
  await site.reload();
  const query = requester.sign(
    requester.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`),
  );
  expect(statusOf((await postSoap(site, `${site.idp}/AttributeService`, query)).body)).toEqual(['Success']);
  expect((await agent.get(requestUrl(site, requester))).asksForPassword).toBe(true);
});
