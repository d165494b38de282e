import { beforeAll, describe, expect, test } from 'vitest';
import { postSoap, responseFor, sessionOf, tryLogin } from '../../support/flows.js';
import { FORMAT, MockIdp, MockSp, nameId } from '../../support/mock-peers.js';
import { eventually } from '../../support/net.js';
import { filePeer, idp, Site, sp, template } from '../../support/site.js';
import { attributeIn, base64, newId, redirectQuery, statusOf } from '../../support/xml.js';

const app = new MockSp('app');
const upstream = new MockIdp('upstream');
const ENTITY = 'urn:oasis:names:tc:SAML:2.0:nameid-format:entity';
const MAIL = 'alice@example.org';
const REFUSED = ['Requester', 'UnknownPrincipal'];
let site: Site;

beforeAll(async () => {
  const objects = [
    idp({ peerSamlMetadataIds: ['app'] }),
    sp({ peerSamlMetadataIds: ['upstream'], signatureValidationPolicy: 'optional' }),
    template({ nameId: { format: 'emailAddress' } }),
    filePeer('app', { allowUnsignedLogout: true }),
    filePeer('upstream', { allowUnsignedLogout: true }),
  ];
  site = await (await Site.create(objects, { files: { ...app.files(), ...upstream.files() } })).spawn();
});

const ROLES = {
  IdP: {
    peer: app,
    base: () => site.idp,
    idpEntityId: () => site.idp,
    async logIn() {
      const agent = site.agent();
      const index = attributeIn(await responseFor(site, app, agent), 'SessionIndex');
      return { agent, index, isIn: async () => (await agent.get(`${site.idp}/`)).body.includes('You are logged in') };
    },
  },
  SP: {
    peer: upstream,
    base: () => site.sp,
    idpEntityId: () => upstream.entityId,
    async logIn() {
      const index = newId();
      const parts = { subject: nameId(MAIL, { Format: FORMAT.emailAddress }), authn: { SessionIndex: index } };
      const { agent } = await tryLogin(site, (to) => upstream.login(to, parts));
      return { agent, index, isIn: async () => (await sessionOf(agent, site.sp)) !== undefined };
    },
  },
};

describe.each(Object.entries(ROLES))('a LogoutRequest at the %s', (_, { peer, base, idpEntityId, logIn }) => {
  async function send(binding, body, agent, isSigned) {
    const url = `${base()}/SingleLogoutService${binding === 'SOAP' ? '/SOAP' : ''}`;
    const xml = peer.message('LogoutRequest', { Destination: url }, body);
    const signed = isSigned ? peer.sign(xml) : xml;
    if (binding === 'SOAP') return statusOf((await postSoap(site, url, signed)).body);
    const page =
      binding === 'POST'
        ? agent.post(url, { SAMLRequest: base64(signed) }, { crossSite: true })
        : agent.get(`${url}?${redirectQuery('SAMLRequest', xml, { signer: isSigned ? peer.signing : undefined })}`);
    return statusOf((await agent.follow(page, peer.url)).message.xml);
  }
  const NAMES = {
    'the entity ID': () => nameId(idpEntityId(), { Format: ENTITY }),
    'another format': () => nameId(MAIL, { Format: FORMAT.transient }),
    'another user': () => nameId('mallory@example.org', { Format: FORMAT.emailAddress }),
    'the right NameID': () => nameId(MAIL, { Format: FORMAT.emailAddress }),
  };

  test.each([
    ['the entity ID', 'no', 'Redirect', 'signed', 'ends'],
    ['the entity ID', 'no', 'POST', 'signed', 'ends'],
    ['the entity ID', 'no', 'SOAP', 'signed', 'keeps'],
    ['the entity ID', 'no', 'Redirect', 'unsigned', 'keeps'],
    ['the entity ID', 'its', 'SOAP', 'signed', 'ends'],
    ['the entity ID', 'another', 'Redirect', 'signed', 'keeps'],
    ['another format', 'its', 'Redirect', 'signed', 'ends'],
    ['another format', 'its', 'SOAP', 'signed', 'ends'],
    ['another format', 'no', 'Redirect', 'signed', 'ends'],
    ['another format', 'no', 'SOAP', 'signed', 'keeps'],
    ['another format', 'its', 'POST', 'unsigned', 'keeps'],
    ['another user', 'no', 'POST', 'signed', 'keeps'],
    ['another user', 'its', 'SOAP', 'signed', 'keeps'],
    ['the right NameID', 'another', 'Redirect', 'signed', 'keeps'],
  ])(
    'with %s and %s SessionIndex, by %s and %s, %s the session, and the status and the log report it',
    async (name, which, binding, signed, verdict) => {
      const own = await logIn();
      const bystander = await logIn();
      const index = { no: undefined, its: own.index, another: newId() }[which];
      const before = site.logs.length;
      const body = NAMES[name]() + (index ? `<samlp:SessionIndex>${index}</samlp:SessionIndex>` : '');
      const status = await send(binding, body, own.agent, signed === 'signed');
      expect({ status, isIn: await own.isIn(), bystander: await bystander.isIn() }).toEqual({
        status: verdict === 'ends' ? ['Success'] : REFUSED,
        isIn: verdict === 'keeps',
        bystander: true,
      });
      const events = () =>
        site.logs.slice(before).filter(({ event }) => event !== 'login' && event !== 'authentication');
      await eventually(() => events().length === (verdict === 'ends' ? 2 : 1));
      const code = 'LOGOUT_SUBJECT_MISMATCH';
      expect(events()).toMatchObject(
        verdict === 'ends' ? [{ event: 'mismatch', code }, { event: 'logout' }] : [{ event: 'refusal', code }],
      );
    },
  );

  test('that is unsigned, and names a live SessionIndex from another browser, is not answered Success', async () => {
    const own = await logIn();
    const body = `${NAMES['the right NameID']()}<samlp:SessionIndex>${own.index}</samlp:SessionIndex>`;
    expect({ status: await send('Redirect', body, site.agent(), false), isIn: await own.isIn() }).toEqual({
      status: REFUSED,
      isIn: true,
    });
  });

  test('that names no user and comes without the cookie, as from a frame, is not answered Success', async () => {
    const own = await logIn();
    const status = await send('Redirect', NAMES['the entity ID'](), site.agent(), true);
    expect({ status, isIn: await own.isIn() }).toEqual({ status: REFUSED, isIn: true });
  });

  test('for a user who is already logged out is answered Success', async () => {
    expect(await send('Redirect', NAMES['another user'](), site.agent(), true)).toEqual(['Success']);
  });
});
