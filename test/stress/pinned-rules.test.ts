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

// In these tests the admin has pinned peer B to a source with rules, and another source describes B without rules.
// Whatever B publishes, it must never get more than the rules allow.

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
  .map((testCase, seed) => [...testCase, seed]);

/**
 * Checks the invariant while B drops its role, publishes random metadata, and finally takes its URL down. The other
 * source is listed first.
 */
async function checkAcrossChanges(b, [other, moreEntityIds, seed], start, rules, checkInvariant) {
  const site = await start({
    other: await OTHER_SOURCES[other](b, new b.constructor('c')),
    b: { url: b.metadata(), entityIds: [b.entityId, ...moreEntityIds], ...rules },
  });
  expect(await checkInvariant(site)).toBe('logged in');
  const change = async (body) => void (await site.publish('b', body), await checkInvariant(site));
  const withoutRole = new (b instanceof MockIdp ? MockSp : MockIdp)('b', { entityId: b.entityId }).metadata();
  await site.publish('b', withoutRole);
  expect(await checkInvariant(site)).toBe('refused');
  await change(aggregate([b.metadata(), new b.constructor('d').metadata()]));
  await fc.assert(fc.asyncProperty(documentsOf(b), change), { seed, numRuns: CHANGES, endOnFailure: true });
  await change(withoutRole);
  site.takeDown('b');
  await site.restart();
  expect(await checkInvariant(site)).toBe('refused');
  await site.stop();
}

test.each(CASES)(
  'pinned IdP B stays limited to its scopes (other source: %s, other pinned entity IDs: %j, seed %i)',
  (...testCase) => {
    const b = new MockIdp('b');
    const start = (sources) => siteWith(sp({ qualifyUserIds: true }), sources);
    return checkAcrossChanges(b, testCase, start, { scopes: ['b.example'] }, async (site) => {
      if (!(await userFrom(site, b))) return 'refused';
      const { session } = await logInFrom(site, b, {
        statement: samlAttribute(EPPN, 'kim@a.example', 'kim@b.example'),
      });
      expect(session.attributes).toEqual({ [EPPN]: ['kim@b.example'] });
      return 'logged in';
    });
  },
);

test.each(CASES)(
  'pinned SP B stays limited to its template (other source: %s, other pinned entity IDs: %j, seed %i)',
  (...testCase) => {
    const b = new MockSp('b');
    const objects = [
      template({ attributes: [{ name: 'salary' }] }),
      template({ key: 'poor', attributes: [{ name: 'mail' }] }),
    ];
    const start = (sources) => siteWith(idp(), sources, { objects });
    return checkAcrossChanges(b, testCase, start, { templateId: 'poor' }, async (site) => {
      const atLogin = await loginAttributes(site, b);
      const atQuery = await queryAttributes(site, b);
      expect(`${atLogin} ${atQuery}`).not.toContain('salary');
      return atLogin === 'mail' ? 'logged in' : 'refused';
    });
  },
);
