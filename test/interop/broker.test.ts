import { beforeAll, describe, expect, test } from 'vitest';
import { sessionOf } from '../support/flows.js';
import { ALICE_ATTRIBUTES, filePeer, idp, sp, template } from '../support/site.js';
import { browserFor, createSite, exchangeMetadata, keepCookies } from './peers/federation.js';
import { startShibboleth } from './peers/shibboleth.js';
import { startSimpleSamlIdp } from './peers/simplesamlphp.js';
import { expectAssertion, expectLogout, messagesOf } from './peers/wire.js';

describe.each(['SOAP', 'Redirect'])(
  'SimpleSAMLphp → Signet → Shibboleth SP, which receives logout by %s',
  (logoutBinding) => {
    let site, upstream, downstream;
    beforeAll(async () => {
      site = await createSite([
        sp({ peerSamlMetadataIds: ['upstream'], enforceAssertionEncryption: true, encryptNameIds: true }),
        { type: 'SamlUserSource', key: 'broker', endpointId: 'sp' },
        idp({
          peerSamlMetadataIds: ['downstream'],
          userSourceId: 'broker',
          encryptAssertions: true,
          encryptNameIds: true,
        }),
        template({ nameId: { from: 'mail' }, attributes: [{ name: 'groups' }] }),
        filePeer('upstream'),
        filePeer('downstream'),
      ]);
      upstream = await exchangeMetadata(site, 'sp', 'upstream', (xml) => startSimpleSamlIdp(xml, { encrypted: true }));
      downstream = await exchangeMetadata(site, 'idp', 'downstream', (xml) =>
        startShibboleth(xml, { soapLogout: logoutBinding === 'SOAP' }),
      );
      await site.spawn();
    });

    const sessions = async (agent) =>
      [await upstream.session(agent), await sessionOf(agent, site.sp), await downstream.session(agent)].map(Boolean);

    async function logIn() {
      const agent = browserFor(site, upstream, downstream);
      await agent.logIn(downstream.loginUrl);
      const copy = keepCookies(site, agent);
      expect(await sessions(copy)).toEqual([true, true, true]);
      downstream.soapCalls.length = 0;
      return [agent, copy];
    }

    async function expectAllSessionsEnded(agent) {
      expect(await sessions(agent)).toEqual([false, false, false]);
      // A session left at Signet's IdP would let the browser straight back in.
      expect((await agent.open(downstream.loginUrl)).asksForPassword).toBe(true);
    }

    test('reissues the upstream identity with its own template, and both assertions are encrypted', async () => {
      const [agent] = await logIn();
      expect(agent.history.find((page) => page.asksForPassword)!.url).toContain('/simplesaml/');
      expect(await downstream.session(agent)).toEqual({
        nameId: 'alice@example.org',
        attributes: { groups: ALICE_ATTRIBUTES.groups },
      });
      const responses = messagesOf('Response', agent);
      expect(responses).toHaveLength(2);
      for (const { xml } of responses) expectAssertion(xml, { encrypted: true });
    });

    test('a logout begun at Shibboleth propagates upstream and ends all three sessions', async () => {
      const [agent, withOldCookies] = await logIn();
      expect((await agent.open(downstream.logoutUrl)).body).toBe('Goodbye');
      expectLogout(['Redirect', 'Redirect'], agent, downstream.soapCalls);
      await expectAllSessionsEnded(withOldCookies);
    });

    test('a logout begun at SimpleSAMLphp propagates downstream and ends all three sessions', async () => {
      const [agent, withOldCookies] = await logIn();
      expect((await agent.open(upstream.logoutUrl)).body).toBe('Goodbye');
      expectLogout(['Redirect', logoutBinding], agent, downstream.soapCalls);
      await expectAllSessionsEnded(withOldCookies);
    });
  },
);
