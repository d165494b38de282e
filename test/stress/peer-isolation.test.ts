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

// The invariant: whatever B’s fetched metadata is changed to, A is unaffected, and B gains nothing of A’s. That B
// cannot shed the admin’s rules for B itself is in pinned-rules.test.ts.

const CHANGES = 15;
const { root, intermediate, leaf } = chain('a');
const ownKey = key('b');
const bystanderKey = key('bystander');
const EPPN = 'eduPersonPrincipalName';

/** Documents that B could publish, made from its own parts and from all that is public of A. */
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
        keys: [ownKey, ...keys].map((pair) => keyDescriptor('signing', [pair])).join(''),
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
  .flatMap((ofA) => ['pinned URL', 'unpinned URL', 'unsigned aggregate'].map((ofB) => [ofA, ofB]))
  .map((pair, seed) => [...pair, seed]);

/** B is listed first. The changes add up, and after the last the server is reloaded and restarted. */
async function holdsThroughChanges(a, b, [ofA, ofB, seed], metadata, start, holds) {
  const other = (name) => new a.constructor(name, { signing: bystanderKey }).metadata();
  const site = await start({
    b: SOURCES[ofB](b.metadata({ scopes: ['b.example'] }), b, other('c')),
    a: SOURCES[ofA](a.metadata(metadata), a, other('d')),
  });
  const during = await holds(site);
  const change = async (body) => {
    await site.publish('b', body);
    await during();
  };
  await fc.assert(fc.asyncProperty(documentsOf(a, b), change), { seed, numRuns: CHANGES, endOnFailure: true });
  await site.reload();
  await site.restart();
  await (
    await holds(site)
  )();
  await site.stop();
}

test.each(PAIRS)('IdP A: %s. IdP B: %s. Seed %i', (...pair) => {
  const a = new MockIdp('a', { signing: leaf });
  const b = new MockIdp('b');
  const statement = samlAttribute(EPPN, 'kim@a.example');
  const metadata = { keys: keyDescriptor('signing', [intermediate]), scopes: ['a.example'] };
  const start = (sources) => siteWith(sp({ qualifyUserIds: true, certPathValidationEnabled: true }), sources);
  const expected = { userId: `${a.entityId}!alice`, attributes: { [EPPN]: ['kim@a.example'] } };
  return holdsThroughChanges(a, b, pair, metadata, start, async (site) => {
    const { agent } = await logInFrom(site, a, { statement });
    const logoutUrlOf = async ({ agent }) => (await agent.logOut(`${site.sp}/logout`, 'https:')).message?.to;
    return async () => {
      const again = await logInFrom(site, a, { statement });
      expect([again.session, await sessionOf(agent, site.sp)]).toMatchObject([expected, expected]);
      expect(await logoutUrlOf(again)).toBe(`${a.url}/slo`);
      expect(await userFrom(site, new MockIdp('b', { entityId: a.entityId }))).toBeUndefined();
      if (!(await userFrom(site, b))) return;
      const own = await logInFrom(site, b, { statement });
      expect(own.session.attributes).toEqual({});
      expect(await logoutUrlOf(own)).not.toBe(`${a.url}/slo`);
    };
  });
});

test.each(PAIRS)('SP A: %s. SP B: %s. Seed %i', (...pair) => {
  const a = new MockSp('a', { entityId: 'urn:a' });
  const b = new MockSp('b');
  const standby = 'https://standby.invalid/acs';
  const objects = [
    template({ key: 'rich', assertionConsumerServiceUrls: [a.acs], attributes: [{ name: 'salary' }] }),
    template(),
  ];
  const start = (sources) =>
    siteWith(idp({ ssoServiceSamlAssertionConstructionTemplateIds: ['rich', 'template'] }), sources, { objects });
  return holdsThroughChanges(
    a,
    b,
    pair,
    { consumers: consumersAt(a.acs, standby) },
    start,
    async (site) => async () => {
      expect([
        await loginAttributes(site, a),
        await loginAttributes(site, a, standby),
        await queryAttributes(site, a),
      ]).toEqual(['salary', 'salary', 'salary']);
      const taken = [await queryAttributes(site, new MockSp('b', { entityId: a.entityId }))];
      for (const peer of [b, new MockSp('b', { entityId: 'urn:another' })])
        taken.push(
          await loginAttributes(site, peer),
          await loginAttributes(site, peer, a.acs),
          await queryAttributes(site, peer),
        );
      expect(taken.join()).not.toContain('salary');
    },
  );
});
