import { readdirSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { beginAtSp, postResponse, requestUrl, responseFor, sessionOf, tryLogin } from '../support/flows.js';
import { MockIdp, MockSp } from '../support/mock-peers.js';
import { eventually, metadataServer } from '../support/net.js';
import { filePeer, idpAndSp, Site } from '../support/site.js';
import { textIn } from '../support/xml.js';
import { query, valuesIn } from './tools/requests.js';
import { startRedis } from './tools/redis.js';
import { releasedCommand, RELEASES } from './tools/released.js';

let command: string[];
beforeAll(async () => void (command = await releasedCommand(RELEASES.first)), 300_000);

test('upgrading from the released version on one Redis, and rolling back, loses no session or login in progress', async () => {
  const redis = await startRedis();
  const remote = new MockIdp('remote');
  const queryingSp = new MockSp('asker');
  const source = await metadataServer(remote.metadata());
  const objects = [
    ...idpAndSp({
      idp: { peerSamlMetadataIds: ['sp', 'asker'], persistentIdSecret: 'secret' },
      sp: { peerSamlMetadataIds: ['idp', 'remote'], qualifyUserIds: true },
      template: { nameId: { format: 'persistent' } },
    }),
    filePeer('asker'),
    { type: 'SamlMetadata', key: 'remote', url: source.url },
  ];
  const site = await Site.create(objects, { files: queryingSp.files(), server: { store: { url: redis.url } } });
  const login = `${site.sp}/login?idp=${site.idp}`;

  await site.spawn({ command });
  await eventually(() => readdirSync(site.folder.path('metadata-cache')).some((name) => name.endsWith('.cache')));
  const loggedIn = site.agent();
  const atForm = site.agent();
  const withResponse = site.agent();
  const atRemote = site.agent();
  await loggedIn.logIn(login);
  const session = await sessionOf(loggedIn, site.sp);
  const persistentId = textIn(await responseFor(site, queryingSp, loggedIn), 'NameID');
  const form = await atForm.open(login);
  const response = await withResponse.logIn(login, { stopAt: `${site.sp}/Assertion` });
  const target = await beginAtSp(site, atRemote, `?idp=${remote.entityId}`);
  let usedResponse;
  const fromRemote = await tryLogin(site, (to) => (usedResponse = remote.login(to)), `?idp=${remote.entityId}`);
  expect([session.nameId, persistentId]).toEqual([
    expect.stringMatching(/^[\da-f]{64}$/),
    expect.stringMatching(/^[\da-f]{64}$/),
  ]);

  // The URL now serves another entity ID, so only the cached copy describes the remote IdP and pins its entity ID.
  await site.stop();
  source.body = new MockIdp('remote', { entityId: 'urn:someone-else' }).metadata();
  await site.spawn();
  await eventually(() => site.logs.some(({ code }) => code === 'ENTITY_ID_CHANGED'));

  expect(await sessionOf(loggedIn, site.sp)).toEqual(session);
  expect(await sessionOf(fromRemote.agent, site.sp)).toEqual(fromRemote.session);
  expect(valuesIn((await query(site, queryingSp, 'AttributeQuery', persistentId)()).body)).toContain(
    'alice@example.org',
  );
  expect(textIn((await loggedIn.get(requestUrl(site, queryingSp))).message.xml, 'NameID')).toBe(persistentId);
  await atForm.follow(atForm.submit(form, { username: 'alice', password: 'wonderland' }));
  await withResponse.follow(withResponse.submit(response));
  await postResponse(site, atRemote, remote.login(target));
  const finished = await Promise.all([atForm, withResponse, atRemote].map((agent) => sessionOf(agent, site.sp)));
  expect(finished.map(({ userId }) => userId)).toEqual([session.userId, session.userId, fromRemote.session.userId]);
  expect((await postResponse(site, site.agent(), usedResponse)).code).toBe('MESSAGE_REPLAYED');
  expect((await loggedIn.logOut(`${site.idp}/logout`, queryingSp.url)).message.xml).toContain(persistentId);
  expect(await sessionOf(loggedIn, site.sp)).toBeUndefined();

  // During a rolling upgrade the old node reads what the new one writes.
  await site.stop();
  await site.spawn({ command });
  expect((await sessionOf(atForm, site.sp)).userId).toBe(session.userId);
  expect((await atForm.get(requestUrl(site, queryingSp))).message.to).toBe(queryingSp.acs);
});
