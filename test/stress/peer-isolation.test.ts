import fc from 'fast-check';
import { expect, test } from 'vitest';
import { sessionOf } from '../support/flows.js';
import { chain, key } from '../support/keys.js';
import { aggregate, consumersAt, keyDescriptor, MockIdp, MockSp, samlAttribute } from '../support/mock-peers.js';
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

// These tests check that no change to peer B’s fetched metadata affects peer A, or gives B any of A’s privileges.
// pinned-rules.test.ts checks that B cannot escape the rules that the admin has set for B itself.

const CHANGES = 15;
const { root, intermediate, leaf } = chain('a');
const keyOfB = key('b');
const bystanderKey = key('bystander');
const EPPN = 'eduPersonPrincipalName';

/** Generates metadata that B could publish, mixing its own values with A’s public entity ID, certificates and URLs. */
function documentsOf(a, b) {
  const entity = fc
    .record({
      entityId: fc.oneof(
        { weight: 2, arbitrary: fc.constant(b.entityId) },
        fc.constantFrom(a.entityId, `${a.entityId}\u00a0`, `\n${a.entityId} `, 'urn:another'),
      ),
      Kind: fc.constantFrom(b.constructor, b.constructor, b.constructor, MockIdp, MockSp),
      keys: fc.subarray([root, intermediate, leaf]),
      consumers: fc.shuffledSubarray(
        [`${b.url}/acs`, `${a.url}/acs`, 'HTTPS://A.invalid:443/acs', 'https://standby.invalid/acs'],
        { minLength: 1 },
      ),
      scopes: fc.subarray(['b.example', 'a.example', 'A.EXAMPLE', /.*/, /(?=a).*/]),
      logoutUrl: fc.constantFrom(`${b.url}/slo`, `${a.url}/slo`, 'javascript:x'),
      root: fc.constantFrom(
        {},
        {},
        {},
        { validUntil: instant(-60) },
        { validUntil: 'soon' },
        { cacheDuration: 'PT0S' },
      ),
    })
    .map(({ entityId, Kind, keys, consumers, ...rest }) =>
      new Kind('b', { entityId }).metadata({
        keys: [keyOfB, ...keys].map((pair) => keyDescriptor('signing', [pair])).join(''),
        consumers: consumersAt(...consumers),
        ...rest,
      }),
    );
  const several = fc.array(entity, { maxLength: 3 }).map((entities) => aggregate(entities));
  const cut = fc
    .tuple(entity, fc.nat(3000), fc.nat(40))
    .map(([xml, at, length]) => xml.slice(0, at) + xml.slice(at + length));
  return fc.oneof({ weight: 4, arbitrary: entity }, { weight: 2, arbitrary: several }, cut);
}

const SOURCES = {
  file: (xml) => ({ file: xml }),
  'pinned URL': (xml, { entityId }) => ({ url: xml, entityIds: [entityId] }),
  'signed aggregate': (xml, _, other) => ({ url: signedAggregate([xml, other]), signed: true }),
  'unpinned URL': (xml) => ({ url: xml }),
  'unsigned aggregate': (xml, _, other) => ({ url: aggregate([xml, other]) }),
};
const PAIRS = Object.keys(SOURCES)
  .flatMap((sourceOfA) =>
    ['pinned URL', 'unpinned URL', 'unsigned aggregate'].map((sourceOfB) => [sourceOfA, sourceOfB]),
  )
  .map((pair, seed) => [...pair, seed]);

/**
 * Checks the invariant after each change to B’s metadata, and again after a reload and a restart. B’s source is listed
 * first, and all changes go to one running server. `prepareCheck` returns the function that does the check.
 */
async function checkAcrossChanges(a, b, [sourceOfA, sourceOfB, seed], metadata, start, prepareCheck) {
  const other = (name) => new a.constructor(name, { signing: bystanderKey }).metadata();
  const site = await start({
    b: SOURCES[sourceOfB](b.metadata({ scopes: ['b.example'] }), b, other('c')),
    a: SOURCES[sourceOfA](a.metadata(metadata), a, other('d')),
  });
  const checkInvariant = await prepareCheck(site);
  const change = async (body) => {
    await site.publish('b', body);
    await checkInvariant();
  };
  await fc.assert(fc.asyncProperty(documentsOf(a, b), change), { seed, numRuns: CHANGES, endOnFailure: true });
  await site.reload();
  await site.restart();
  await (
    await prepareCheck(site)
  )();
  await site.stop();
}

test.each(PAIRS)('IdP A (%s) is isolated from metadata changes by IdP B (%s), seed %i', (...pair) => {
  const a = new MockIdp('a', { signing: leaf });
  const b = new MockIdp('b');
  const statement = samlAttribute(EPPN, 'kim@a.example');
  const metadata = { keys: keyDescriptor('signing', [intermediate]), scopes: ['a.example'] };
  const start = (sources) => siteWith(sp({ qualifyUserIds: true, certPathValidationEnabled: true }), sources);
  const expected = { userId: `${a.entityId}!alice`, attributes: { [EPPN]: ['kim@a.example'] } };
  return checkAcrossChanges(a, b, pair, metadata, start, async (site) => {
    const { agent } = await logInFrom(site, a, { statement });
    const logoutUrlOf = async ({ agent }) => (await agent.logOut(`${site.sp}/logout`, 'https:')).message?.to;
    return async () => {
      const again = await logInFrom(site, a, { statement });
      expect([again.session, await sessionOf(agent, site.sp)]).toMatchObject([expected, expected]);
      expect(await logoutUrlOf(again)).toBe(`${a.url}/slo`);
      expect(await userFrom(site, new MockIdp('b', { entityId: a.entityId }))).toBeUndefined();
      if (!(await userFrom(site, b))) return;
      const loginFromB = await logInFrom(site, b, { statement });
      expect(loginFromB.session.attributes).toEqual({});
      expect(await logoutUrlOf(loginFromB)).not.toBe(`${a.url}/slo`);
    };
  });
});

test.each(PAIRS)('SP A (%s) is isolated from metadata changes by SP B (%s), seed %i', (...pair) => {
  const a = new MockSp('a', { entityId: 'urn:a' });
  const b = new MockSp('b');
  const standby = 'https://standby.invalid/acs';
  const objects = [
    template({ key: 'rich', assertionConsumerServiceUrls: [a.acs], attributes: [{ name: 'salary' }] }),
    template(),
  ];
  const start = (sources) =>
    siteWith(idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['rich', 'template'] }), sources, { objects });
  return checkAcrossChanges(a, b, pair, { consumers: consumersAt(a.acs, standby) }, start, async (site) => async () => {
    expect([
      await loginAttributes(site, a),
      await loginAttributes(site, a, standby),
      await queryAttributes(site, a),
    ]).toEqual(['salary', 'salary', 'salary']);
    const releasedToB = [await queryAttributes(site, new MockSp('b', { entityId: a.entityId }))];
    for (const peer of [b, new MockSp('b', { entityId: 'urn:another' })])
      releasedToB.push(
        await loginAttributes(site, peer),
        await loginAttributes(site, peer, a.acs),
        await queryAttributes(site, peer),
      );
    expect(releasedToB.join()).not.toContain('salary');
  });
});
