import fc from 'fast-check';
import { expect, test } from 'vitest';
import { queryService, signedEntity } from '../support/federation.js';
import { aggregate, MockIdp, MockSp, samlAttribute } from '../support/mock-peers.js';
import { idp, sp, template } from '../support/site.js';
import {
  loginAttributes,
  logInFrom,
  queryAttributes,
  signedAggregate,
  siteWith,
  userFrom,
} from '../support/sources.js';
import { instant } from '../support/xml.js';

// The invariant: the admin has pinned B with rules, and another source describes B with none. Whatever B publishes, it
// gets no more than those rules give.

const CHANGES = 12;
const EPPN = 'eduPersonPrincipalName';

function documentsOf(b) {
  const entity = fc
    .record({
      entityId: fc.constantFrom(b.entityId, b.entityId, 'urn:second', 'urn:another'),
      Kind: fc.constantFrom(MockIdp, MockSp),
      root: fc.constantFrom({}, {}, { validUntil: instant(-60) }, { validUntil: 'soon' }),
      edit: fc.constantFrom(
        ['', ''],
        ['', ''],
        [/HTTP-POST/g, 'HTTP-Artifact'],
        [/SAML:2\.0:protocol/g, 'SAML:1.1:protocol'],
      ),
    })
    .map(({ entityId, Kind, root, edit }) => new Kind('b', { entityId }).metadata({ root }).replace(...edit));
  return fc.oneof(
    entity,
    fc.array(entity, { maxLength: 3 }).map((entities) => aggregate(entities)),
  );
}

const OTHER_SOURCES = {
  'signed aggregate': (b, c) => ({ url: signedAggregate([b.metadata(), c.metadata()]), signed: true }),
  'aggregate file': (b, c) => ({ file: aggregate([b.metadata(), c.metadata()]) }),
  'unpinned URL': (b) => ({ url: b.metadata() }),
  'unsigned aggregate': (b, c) => ({ url: aggregate([b.metadata(), c.metadata()]) }),
  'query service': async (b) => ({
    mdqUrl: (await queryService({ [b.entityId]: signedEntity(b.metadata()) })).url,
    signed: true,
  }),
};
const CASES = Object.keys(OTHER_SOURCES)
  .flatMap((other) => [
    [other, []],
    [other, ['urn:second']],
  ])
  .map((one, seed) => [...one, seed]);

/** The other source is listed first. B first drops its role, then publishes at random, and last its URL is down. */
async function holdsThroughChanges(b, [other, moreNames, seed], start, rules, holds) {
  const site = await start({
    other: await OTHER_SOURCES[other](b, new b.constructor('c')),
    b: { url: b.metadata(), entityIds: [b.entityId, ...moreNames], ...rules },
  });
  expect(await holds(site)).toBe('logged in');
  const change = async (body) => void (await site.publish('b', body), await holds(site));
  const withoutRole = new (b instanceof MockIdp ? MockSp : MockIdp)('b', { entityId: b.entityId }).metadata();
  await site.publish('b', withoutRole);
  expect(await holds(site)).toBe('refused');
  await change(aggregate([b.metadata(), new b.constructor('d').metadata()]));
  await fc.assert(fc.asyncProperty(documentsOf(b), change), { seed, numRuns: CHANGES, endOnFailure: true });
  await change(withoutRole);
  site.takeDown('b');
  await site.restart();
  expect(await holds(site)).toBe('refused');
  await site.stop();
}

test.each(CASES)('IdP B keeps its scopes. Other source: %s. Further names: %j. Seed %i', (...one) => {
  const b = new MockIdp('b');
  const start = (sources) => siteWith(sp({ qualifyUserIds: true }), sources);
  return holdsThroughChanges(b, one, start, { scopes: ['b.example'] }, async (site) => {
    if (!(await userFrom(site, b))) return 'refused';
    const { session } = await logInFrom(site, b, { statement: samlAttribute(EPPN, 'kim@a.example', 'kim@b.example') });
    expect(session.attributes).toEqual({ [EPPN]: ['kim@b.example'] });
    return 'logged in';
  });
});

test.each(CASES)('SP B keeps its template. Other source: %s. Further names: %j. Seed %i', (...one) => {
  const b = new MockSp('b');
  const objects = [
    template({ attributes: [{ name: 'salary' }] }),
    template({ key: 'poor', attributes: [{ name: 'mail' }] }),
  ];
  const start = (sources) => siteWith(idp(), sources, { objects });
  return holdsThroughChanges(b, one, start, { templateId: 'poor' }, async (site) => {
    const atLogin = await loginAttributes(site, b);
    const atQuery = await queryAttributes(site, b);
    expect(`${atLogin} ${atQuery}`).not.toContain('salary');
    return atLogin === 'mail' ? 'logged in' : 'refused';
  });
});
