import { expect, test } from 'vitest';
import { sessionOf } from '../../support/flows.js';
import { chain, key } from '../../support/keys.js';
import { keyDescriptor, MockIdp } from '../../support/mock-peers.js';
import { sp } from '../../support/site.js';
import { logInFrom, signedAggregate, siteWith, userFrom } from '../../support/sources.js';

const { intermediate, leaf } = chain('a');
const a = new MockIdp('a', { signing: leaf });
const b = new MockIdp('b');
/** A’s signer under B’s name. */
const aAsB = new MockIdp('a', { entityId: b.entityId, signing: leaf });
const anchor = keyDescriptor('signing', [intermediate]);
const ofA = a.metadata({ keys: anchor });
const copying = b.metadata({ keys: anchor + keyDescriptor('signing', [b.signing]) });
const endpoint = sp({ qualifyUserIds: true, certPathValidationEnabled: true });
const whoLogsIn = async (site) => Promise.all([a, b, aAsB].map(async (peer) => Boolean(await userFrom(site, peer))));
const other = new MockIdp('other', { signing: b.signing }).metadata();

test.each([
  ['a file', { file: ofA }],
  ['a pinned URL', { url: ofA, entityIds: [a.entityId] }],
  ['a signed aggregate', { url: signedAggregate([ofA, other]), signed: true }],
  ['an unpinned URL', { url: ofA }],
])('with A in %s, B loses only the CA that it copies, and the server still reloads and starts', async (_, source) => {
  const site = await siteWith(endpoint, { b: { url: b.metadata() }, a: source });
  const { agent } = await logInFrom(site, a);
  await site.publish('b', copying);
  await site.reload();
  expect([await whoLogsIn(site), Boolean(await sessionOf(agent, site.sp))]).toEqual([[true, true, false], true]);
  await site.restart();
  expect(await whoLogsIn(site)).toEqual([true, true, false]);
  expect(await site.check()).toMatchObject({
    ok: false,
    problems: [{ code: 'ANCHOR_SHARED' }],
    endpoints: [{ key: 'sp' }],
  });
});

test('a file beats even a pinned URL that had the CA from its first copy', async () => {
  const site = await siteWith(endpoint, { b: { url: copying, entityIds: [b.entityId] }, a: { file: ofA } });
  expect(await whoLogsIn(site)).toEqual([true, true, false]);
});

test('within one federation, the member that had it first keeps it', async () => {
  const site = await siteWith(endpoint, { all: { url: signedAggregate([b.metadata(), ofA]), signed: true } });
  await site.publish('all', signedAggregate([copying, ofA]));
  expect(await whoLogsIn(site)).toEqual([true, true, false]);
});

test('a better source that copies it later does not put A out, and is warned of', async () => {
  const site = await siteWith(endpoint, { b: { url: b.metadata(), entityIds: [b.entityId] }, a: { url: ofA } });
  await site.publish('b', copying);
  expect(await userFrom(site, a)).toBeDefined();
  expect(site.logs).toContainEqual(expect.objectContaining({ code: 'ANCHOR_SHARED' }));
});

test('a peer with signerSubjects never loses it', async () => {
  const site = await siteWith(endpoint, { b: { url: copying }, a: { url: ofA, signerSubjects: ['CN=a'] } });
  expect(await userFrom(site, a)).toBeDefined();
});

test('B gains nothing by listing A’s next CA before A’s own copy is fetched', async () => {
  const before = a.metadata({ keys: keyDescriptor('signing', [key('old')]) });
  const site = await siteWith(endpoint, { b: { url: b.metadata() }, a: { url: before } });
  await site.publish('b', copying);
  await site.publish('a', ofA);
  expect(await userFrom(site, a)).toBeDefined();
});
