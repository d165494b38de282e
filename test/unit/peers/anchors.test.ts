import { expect, test } from 'vitest';
import { sessionOf } from '../../support/flows.js';
import { chain, key } from '../../support/keys.js';
import { keyDescriptor, MockIdp } from '../../support/mock-peers.js';
import { sp } from '../../support/site.js';
import { logInFrom, signedAggregate, siteWith, userFrom } from '../../support/sources.js';

const { intermediate, leaf } = chain('a');
const a = new MockIdp('a', { signing: leaf });
const b = new MockIdp('b');
/** An IdP that signs with A’s key but uses B’s entity ID. */
const aImpersonatingB = new MockIdp('a', { entityId: b.entityId, signing: leaf });
const anchor = keyDescriptor('signing', [intermediate]);
const metadataOfA = a.metadata({ keys: anchor });
const metadataOfBWithCaOfA = b.metadata({ keys: anchor + keyDescriptor('signing', [b.signing]) });
const endpoint = sp({ qualifyUserIds: true, certPathValidationEnabled: true });
const whoLogsIn = async (site) =>
  Promise.all([a, b, aImpersonatingB].map(async (peer) => Boolean(await userFrom(site, peer))));
const other = new MockIdp('other', { signing: b.signing }).metadata();

test.each([
  ['a file', { file: metadataOfA }],
  ['a pinned URL', { url: metadataOfA, entityIds: [a.entityId] }],
  ['a signed aggregate', { url: signedAggregate([metadataOfA, other]), signed: true }],
  ['an unpinned URL', { url: metadataOfA }],
])(
  'with A in %s, a CA that B copies from A is ignored for B only, and the server still reloads and starts',
  async (_, source) => {
    const site = await siteWith(endpoint, { b: { url: b.metadata() }, a: source });
    const { agent } = await logInFrom(site, a);
    await site.publish('b', metadataOfBWithCaOfA);
    await site.reload();
    expect([await whoLogsIn(site), Boolean(await sessionOf(agent, site.sp))]).toEqual([[true, true, false], true]);
    await site.restart();
    expect(await whoLogsIn(site)).toEqual([true, true, false]);
    expect(await site.check()).toMatchObject({
      ok: false,
      problems: [{ code: 'ANCHOR_SHARED' }],
      endpoints: [{ key: 'sp' }],
    });
  },
);

test('a file keeps its CA even against a pinned URL that has listed the CA since its first fetch', async () => {
  const site = await siteWith(endpoint, {
    b: { url: metadataOfBWithCaOfA, entityIds: [b.entityId] },
    a: { file: metadataOfA },
  });
  expect(await whoLogsIn(site)).toEqual([true, true, false]);
});

test('within one federation, the member that listed a CA first keeps it', async () => {
  const site = await siteWith(endpoint, { all: { url: signedAggregate([b.metadata(), metadataOfA]), signed: true } });
  await site.publish('all', signedAggregate([metadataOfBWithCaOfA, metadataOfA]));
  expect(await whoLogsIn(site)).toEqual([true, true, false]);
});

test('when a higher-ranked source copies A’s CA later, A can still log in and ANCHOR_SHARED is logged', async () => {
  const site = await siteWith(endpoint, { b: { url: b.metadata(), entityIds: [b.entityId] }, a: { url: metadataOfA } });
  await site.publish('b', metadataOfBWithCaOfA);
  expect(await userFrom(site, a)).toBeDefined();
  expect(site.logs).toContainEqual(expect.objectContaining({ code: 'ANCHOR_SHARED' }));
});

test('a peer with signerSubjects keeps a CA that another peer also lists', async () => {
  const site = await siteWith(endpoint, {
    b: { url: metadataOfBWithCaOfA },
    a: { url: metadataOfA, signerSubjects: ['CN=a'] },
  });
  expect(await userFrom(site, a)).toBeDefined();
});

test('B cannot lock A out by listing A’s next CA before A’s new metadata is fetched', async () => {
  const before = a.metadata({ keys: keyDescriptor('signing', [key('old')]) });
  const site = await siteWith(endpoint, { b: { url: b.metadata() }, a: { url: before } });
  await site.publish('b', metadataOfBWithCaOfA);
  await site.publish('a', metadataOfA);
  expect(await userFrom(site, a)).toBeDefined();
});
