import { expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { loadMetadata } from '../../../src/federation/metadata/load.js';
import { MockIdp } from '../../support/mock-peers.js';
import { sp } from '../../support/site.js';
import { FEDERATION, signedAggregate, siteWith, userFrom } from '../../support/sources.js';

const [first, odd, last] = ['a', 'b', 'c'].map((name) => new MockIdp(name));
const options = { signers: [FEDERATION.certificate.summary.base64], legacy: [], limits: DEFAULT_LIMITS };
const extension = (inner: string, attributes = '') => `<x:odd xmlns:x="urn:odd"${attributes}>${inner}</x:odd>`;
const numbered = (count: number, make: (at: number) => string) =>
  Array.from({ length: count }, (_, at) => make(at)).join('');
const DEEP = extension('<x:a>'.repeat(65) + '</x:a>'.repeat(65));
const aggregateWith = (extensions: string, ...more: string[]) =>
  signedAggregate([first.metadata(), odd.metadata({ extensions }), last.metadata(), ...more]);
const idpsIn = ({ entities }) => entities.filter(({ idp }) => idp).map(({ entityId }) => entityId);

test.each([
  ['65 levels', DEEP, 'elementDepth'],
  [
    '257 attributes',
    extension(
      '',
      numbered(257, (at) => ` a${at}=""`),
    ),
    'attributesPerElement',
  ],
  ['4.3 MB', extension('x😀'.repeat(900_000)), 'entityMetadataBytes'],
  ['a long namespace', `<odd xmlns="urn:${'x'.repeat(2000)}"/>`, 'canonical form'],
])(
  'an aggregate member with %s is skipped with a warning, and the other members load',
  async (_, extensions, limit) => {
    const xml = aggregateWith(extensions);
    const document = await loadMetadata(Buffer.from(xml), options);
    expect(idpsIn(document)).toEqual([first.entityId, last.entityId]);
    expect(document.warnings).toMatchObject([
      { code: 'METADATA_ENTITY_UNUSABLE', message: expect.stringMatching(`^${odd.entityId}: .*${limit}`) },
    ]);
    const altered = xml.replace(`${odd.url}/slo`, `${odd.url}/other`);
    await expect(loadMetadata(Buffer.from(altered), options)).rejects.toMatchObject({ code: 'DIGEST_MISMATCH' });
  },
);

test.each([
  ['a comment', '<x:odd', `<!--${'x'.repeat(4_300_000)}-->$&`],
  ['unused namespaces', '<x:odd', `$&${numbered(257, (at) => ` xmlns:p${at}="urn:p"`)}`],
])('padding a member with %s, which the signature does not cover, does not remove it', async (_, place, padding) => {
  const document = await loadMetadata(Buffer.from(aggregateWith(extension('')).replace(place, padding)), options);
  expect([idpsIn(document), document.warnings]).toEqual([[first.entityId, odd.entityId, last.entityId], []]);
});

test('a skipped member’s entity ID cannot be taken by a duplicate entry or by an unpinned URL', async () => {
  const federation = { url: aggregateWith(DEEP, odd.metadata()), signed: true };
  const site = await siteWith(sp({ qualifyUserIds: true }), { own: { url: odd.metadata() }, federation });
  expect(await userFrom(site, odd)).toBeUndefined();
});

test('the built server accepts logins from the other members, and signet check names the skipped one', async () => {
  const site = await siteWith(sp({ qualifyUserIds: true }), { all: { file: aggregateWith(DEEP), signed: true } });
  await site.stop();
  await site.spawn();
  expect([await userFrom(site, last), await userFrom(site, odd)]).toEqual([`${last.entityId}!alice`, undefined]);
  expect((await site.check()).warnings).toContainEqual(
    expect.objectContaining({ code: 'METADATA_ENTITY_UNUSABLE', message: expect.stringContaining(odd.entityId) }),
  );
});
