import { text } from 'node:stream/consumers';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { MemoryStore } from '../../../src/store/memory/store.js';
import {
  expectRefusal,
  idpSite,
  postSoap,
  requestUrl,
  responseFor,
  sessionOf,
  spSite,
  tryLogin,
} from '../../support/flows.js';
import { key } from '../../support/keys.js';
import { MockIdp, MockSp, nameId, status } from '../../support/mock-peers.js';
import { serveHttp } from '../../support/net.js';
import { filePeer, idp, idpAndSp, Site, template } from '../../support/site.js';
import {
  attributeIn,
  base64,
  encryptXml,
  instant,
  redirectQuery,
  redirectVerifies,
  soap,
  statusOf,
  verifiesWithXmlCrypto,
} from '../../support/xml.js';

const sp = new MockSp('sp');

const encode = (value) => encodeURIComponent(value).replaceAll("'", '%27');

/** Sends a logout message from a mock peer to the endpoint at `base`, and returns the answer. */
function send(
  site,
  base,
  peer,
  binding,
  kind,
  body,
  { agent = site.agent(), header = {}, signer = peer.signing, relayState = undefined } = {},
) {
  const url = `${base}/SingleLogoutService${binding === 'SOAP' ? '/SOAP' : ''}`;
  const xml = peer.message(kind, { Destination: url, ...header }, body);
  const name = kind === 'LogoutRequest' ? 'SAMLRequest' : 'SAMLResponse';
  if (binding === 'Redirect') return agent.get(`${url}?${redirectQuery(name, xml, { signer, relayState, encode })}`);
  const signed = signer ? new MockSp('', { signing: signer }).sign(xml) : xml;
  return binding === 'SOAP'
    ? postSoap(site, url, signed)
    : agent.post(url, { [name]: base64(signed) }, { crossSite: true });
}

const sendLogoutResponse = (site, peer, page, { itsStatus = status(), base = site.idp, ...options }) =>
  send(site, base, peer, 'Redirect', 'LogoutResponse', itsStatus, {
    ...options,
    header: { InResponseTo: page.message.id },
  });
const statusIn = (page) => statusOf(page.message?.xml ?? page.body);
const logoutSubject = (name, index?) =>
  nameId(name) + (index ? `<samlp:SessionIndex>${index}</samlp:SessionIndex>` : '');
const hasIdpSession = async (site, agent) => (await agent.get(`${site.idp}/`)).body.includes('You are logged in');

async function loggedIn(site, ...peers) {
  const agent = site.agent();
  const indexes = [];
  for (const peer of peers) indexes.push(attributeIn(await responseFor(site, peer, agent), 'SessionIndex'));
  return { agent, index: indexes[0] };
}

describe('a LogoutRequest at the IdP', () => {
  const outsider = new MockSp('outsider');
  let site;
  beforeAll(async () => {
    site = await Site.start(
      [idp({ peerSamlMetadataIds: ['sp', 'outsider'] }), template(), filePeer('sp'), filePeer('outsider')],
      { files: { ...sp.files(), ...outsider.files() } },
    );
  });

  test.each(['Redirect', 'POST', 'SOAP'])(
    'over %s, with no cookie, ends the named session and no other',
    async (binding) => {
      const one = await loggedIn(site, sp);
      const two = await loggedIn(site, sp);
      const page = await send(site, site.idp, sp, binding, 'LogoutRequest', logoutSubject('alice', one.index), {
        header: { ID: `_${binding}` },
      });
      expect([
        statusIn(page),
        attributeIn(page.message?.xml ?? page.body, 'InResponseTo'),
        page.message?.binding ?? 'SOAP',
      ]).toEqual([['Success'], `_${binding}`, binding]);
      expect([await hasIdpSession(site, one.agent), await hasIdpSession(site, two.agent)]).toEqual([false, true]);
    },
  );

  test('with an EncryptedID and no SessionIndex, ends all of the user’s sessions there, and echoes RelayState', async () => {
    const one = await loggedIn(site, sp);
    const two = await loggedIn(site, sp);
    const page = await send(
      site,
      site.idp,
      sp,
      'Redirect',
      'LogoutRequest',
      encryptXml('EncryptedID', nameId('alice'), key('idp decryption')),
      { relayState: "it's here" },
    );
    expect([page.message.fields.RelayState, redirectVerifies(page.location, key('idp signing'))]).toEqual([
      "it's here",
      true,
    ]);
    expect([await hasIdpSession(site, one.agent), await hasIdpSession(site, two.agent)]).toEqual([false, false]);
  });

  test.each([
    ['from a peer that is not a session participant', outsider, (index) => logoutSubject('alice', index)],
    ['for another user', sp, (index) => logoutSubject('bob', index)],
  ])('%s ends no session, even with the session cookie', async (_, peer, body) => {
    const { agent, index } = await loggedIn(site, sp);
    await send(site, site.idp, peer, 'Redirect', 'LogoutRequest', body(index), { agent });
    expect(await hasIdpSession(site, agent)).toBe(true);
  });

  test.each([
    ['SIGNATURE_MISSING', { signer: null }],
    ['SIGNATURE_INVALID|SIGNER_UNTRUSTED', { signer: outsider.signing }],
    ['MESSAGE_EXPIRED', { header: { IssueInstant: instant(-800) } }],
    ['MESSAGE_EXPIRED', { header: { NotOnOrAfter: instant(-200) } }],
    ['DESTINATION_MISMATCH', { header: { Destination: 'https://elsewhere.invalid/' } }],
    ['MESSAGE_REPLAYED', { header: { ID: '_used' } }],
  ])('is refused with %s on every binding', async (code, options) => {
    await send(site, site.idp, sp, 'SOAP', 'LogoutRequest', logoutSubject('nobody'), { header: { ID: '_used' } });
    const { agent } = await loggedIn(site, sp);
    for (const binding of ['Redirect', 'POST', 'SOAP']) {
      const page = await send(site, site.idp, sp, binding, 'LogoutRequest', logoutSubject('alice'), {
        agent,
        ...options,
      });
      expect(binding === 'SOAP' ? statusIn(page)[0] : page.status).toBe(binding === 'SOAP' ? 'Requester' : 403);
      expect(site.lastRefusal.code).toMatch(new RegExp(code));
    }
    expect(await hasIdpSession(site, agent)).toBe(true);
  });

  test('still reaches earlier session participants after a second login', async () => {
    const { agent } = await loggedIn(site, sp);
    await agent.logIn(requestUrl(site, outsider, { header: { ForceAuthn: true } }), { stopAt: outsider.url });
    expect((await send(site, site.idp, outsider, 'Redirect', 'LogoutRequest', logoutSubject('alice'))).message.to).toBe(
      `${sp.url}/slo`,
    );
  });

  test('the form at /logout is protected against CSRF, and a GET ends no session', async () => {
    const { agent } = await loggedIn(site, sp);
    await agent.get(`${site.idp}/logout`);
    expect((await agent.post(`${site.idp}/logout`, {}, { headers: { origin: 'http://localhost:1' } })).code).toBe(
      'CSRF_INVALID',
    );
    expect(await hasIdpSession(site, agent)).toBe(true);
    await agent.post(`${site.idp}/logout`, {}, { headers: { origin: site.url } });
    expect(await hasIdpSession(site, agent)).toBe(false);
  });
});

describe('allowUnsignedLogout', () => {
  test.each(['Redirect', 'POST'])(
    'over %s ends only the session of the browser that delivers the request',
    async (binding) => {
      const site = await idpSite(sp, { peer: { allowUnsignedLogout: true } });
      const one = await loggedIn(site, sp);
      const two = await loggedIn(site, sp);
      const page = await one.agent.follow(
        send(site, site.idp, sp, binding, 'LogoutRequest', logoutSubject('alice'), { agent: one.agent, signer: null }),
        sp.url,
      );
      expect([statusIn(page), await hasIdpSession(site, one.agent), await hasIdpSession(site, two.agent)]).toEqual([
        ['Success'],
        false,
        true,
      ]);
    },
  );

  test('does not allow CBC ciphertext in an unsigned request to be decrypted', async () => {
    const site = await idpSite(sp, { peer: { allowUnsignedLogout: true } });
    const encryptedId = encryptXml('EncryptedID', nameId('alice'), key('idp decryption'), { cipher: 'aes128-cbc' });
    await send(site, site.idp, sp, 'Redirect', 'LogoutRequest', encryptedId, { signer: null });
    expect(site.lastRefusal.code).toBe('UNSIGNED_CBC_REFUSED');
  });

  test.each([
    ['Redirect', { signatureValidationPolicy: 'required' }],
    ['Redirect', { wantRequestMessagesSigned: true }],
    ['SOAP', { signatureValidationPolicy: 'disabled' }],
  ])('does not apply over %s with %j', async (binding, settings) => {
    const site = await idpSite(sp, { idp: settings, peer: { allowUnsignedLogout: true } });
    await send(site, site.idp, sp, binding, 'LogoutRequest', logoutSubject('alice'), { signer: null });
    expect(site.lastRefusal.code).toBe('SIGNATURE_MISSING');
  });
});

describe('logout across three SPs', () => {
  const [a, b, c] = ['a', 'b', 'c'].map((name) => new MockSp(name, { signing: sp.signing }));
  let site;
  beforeAll(async () => {
    const objects = [
      idp({ peerSamlMetadataIds: ['a', 'b', 'c'] }),
      template(),
      filePeer('a'),
      filePeer('b', { overrides: { encryptNameIds: true } }),
      filePeer('c'),
    ];
    site = await Site.start(objects, { files: { ...a.files(), ...b.files(), ...c.files({ logout: ['POST'] }) } });
  });

  test('the IdP’s session ends first, and then each SP gets a LogoutRequest in turn, according to its settings', async () => {
    const { agent } = await loggedIn(site, a, b, c);
    const toB = await send(site, site.idp, a, 'Redirect', 'LogoutRequest', logoutSubject('alice'), { agent });
    expect([
      toB.message.to,
      toB.message.xml.includes('EncryptedID'),
      toB.message.xml.includes('alice'),
      await hasIdpSession(site, agent),
    ]).toEqual([`${b.url}/slo`, true, false, false]);
    const toC = await sendLogoutResponse(site, b, toB, { agent });
    expect([
      toC.message.binding,
      toC.message.xml.includes('>alice<'),
      verifiesWithXmlCrypto(toC.message.xml, key('idp signing')),
    ]).toEqual(['POST', true, true]);
    const toA = await sendLogoutResponse(site, c, toC, { agent });
    expect([toA.message.to, statusIn(toA)]).toEqual([`${a.url}/slo`, ['Success']]);
    expect((await sendLogoutResponse(site, c, toC, { agent })).code).toBe('REQUEST_UNKNOWN');
  });

  test.each([
    [
      'answers with a failure',
      (page, agent) => sendLogoutResponse(site, b, page, { agent, itsStatus: status('Responder') }),
    ],
    [
      'answers with a bad signature',
      (page, agent) => sendLogoutResponse(site, b, page, { agent, signer: key('stranger') }),
    ],
    ['has its LogoutResponse sent by another SP', (page, agent) => sendLogoutResponse(site, c, page, { agent })],
    ['never redirects the browser back', (_, agent) => agent.get(`${site.idp}/logout`)],
  ])('when one SP %s, logout continues with the rest and the status is PartialLogout', async (_, fail) => {
    const { agent } = await loggedIn(site, a, b, c);
    const toC = await fail(
      await send(site, site.idp, a, 'Redirect', 'LogoutRequest', logoutSubject('alice'), { agent }),
      agent,
    );
    const toA = await sendLogoutResponse(site, c, toC, { agent });
    expect(statusIn(toA)).toEqual(['Success', 'PartialLogout']);
    expect(toA.message.xml).toContain(`Still logged in: ${b.entityId}<`);
  });

  test('a SOAP LogoutRequest cannot reach front-channel SPs, so the status is PartialLogout', async () => {
    const { index } = await loggedIn(site, a, b);
    expect(statusIn(await send(site, site.idp, a, 'SOAP', 'LogoutRequest', logoutSubject('alice', index)))).toEqual([
      'Success',
      'PartialLogout',
    ]);
  });
});

test('SOAP logouts go out in parallel, follow no redirect, and are capped in size, work and time', async () => {
  const arrived = [];
  const peers = {};
  const good = (name, request, header = {}) =>
    soap(
      peers[name].sign(
        peers[name].message('LogoutResponse', { InResponseTo: attributeIn(request, 'ID'), ...header }, status()),
      ),
    );
  const behaviours = {
    silent: () => {},
    good: (response, request) => response.end(good('good', request)),
    redirecting: (response) => response.writeHead(307, { location: '/followed/slo' }).end(),
    huge: (response, request) => response.end(good('huge', request) + ' '.repeat(3e6)),
    // This valid response is within the size limits and within a request’s work budget, but exceeds a tenth of that budget.
    costly: (response, request) =>
      response.end(good('costly', request).replace(/<[\w:]*Body/, `${'<!---->'.repeat(40_000)}$&`)),
    stale: (response, request) => response.end(good('stale', request, { InResponseTo: '_other' })),
  };
  const names = Object.keys(behaviours);
  const { url } = await serveHttp(async (request, response) => {
    arrived.push([request.url.split('/')[1], response, await text(request)]);
    // No SP responds until all have received their request, so sequential requests would time out.
    if (arrived.length === names.length) for (const [name, ...rest] of arrived) behaviours[name](...rest);
  });
  for (const name of names) peers[name] = new MockSp(name, { url: `${url}/${name}`, signing: sp.signing });
  const files = Object.assign({}, ...names.map((name) => peers[name].files({ logout: ['Redirect', 'SOAP'] })));
  const site = await Site.start(
    [idp({ peerSamlMetadataIds: names }), template(), ...names.map((name) => filePeer(name))],
    { files, server: { limits: { soapSeconds: 3 } } },
  );
  const { agent } = await loggedIn(site, ...Object.values(peers));
  const { body } = await agent.logOut(`${site.idp}/logout`);
  expect(
    /id="still-logged-in">(.*?)<\/ul>/
      .exec(body)[1]
      .match(/\w+(?=\.invalid)/g)
      .sort(),
  ).toEqual(['costly', 'huge', 'redirecting', 'silent', 'stale']);
  expect(arrived).toHaveLength(names.length);
  expect(verifiesWithXmlCrypto(arrived[0][2], key('idp signing'))).toBe(true);
});

describe('logout at the SP', () => {
  const peer = new MockIdp('idp');
  const logIn = (site) => tryLogin(site, (to) => peer.login(to));

  test.each(['NameQualifier', 'SPNameQualifier'])(
    'a LogoutRequest with a different %s does not match the session',
    async (name) => {
      const site = await spSite(peer);
      const { agent } = await tryLogin(site, (to) => peer.login(to, { subject: nameId('alice', { [name]: 'urn:a' }) }));
      const survivesLogout = async (qualifier) => {
        await send(site, site.sp, peer, 'SOAP', 'LogoutRequest', nameId('alice', { [name]: qualifier }));
        return (await sessionOf(agent, site.sp)) !== undefined;
      };
      expect([await survivesLogout('urn:b'), await survivesLogout(undefined)]).toEqual([true, false]);
    },
  );

  test('a session whose assertion had no SessionIndex is ended by a LogoutRequest with any SessionIndex', async () => {
    const site = await spSite(peer);
    const { agent } = await tryLogin(site, (to) => peer.login(to, { authn: { SessionIndex: undefined } }));
    await send(site, site.sp, peer, 'SOAP', 'LogoutRequest', logoutSubject('alice', 'any'));
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });

  test.each(['Redirect', 'POST', 'SOAP'])('a request over %s with no cookie ends the session', async (binding) => {
    const site = await spSite(peer);
    const { agent } = await logIn(site);
    await send(site, site.sp, peer, binding, 'LogoutRequest', logoutSubject('alice', 'another index'));
    expect(await sessionOf(agent, site.sp)).toBeDefined();
    const encryptedId = encryptXml('EncryptedID', nameId('alice'), key('sp decryption'));
    expect(
      statusIn(
        await send(
          site,
          site.sp,
          peer,
          binding,
          'LogoutRequest',
          `${encryptedId}<samlp:SessionIndex>index-1</samlp:SessionIndex>`,
        ),
      ),
    ).toEqual(['Success']);
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
  });

  test.each([['index-1'], [undefined]])(
    'an assertion that arrives after its own LogoutRequest is refused (SessionIndex %s)',
    async (index) => {
      const site = await spSite(peer);
      await send(site, site.sp, peer, 'SOAP', 'LogoutRequest', logoutSubject('alice', index), {
        header: { IssueInstant: instant(-5) },
      });
      expect((await tryLogin(site, (to) => peer.login(to, { header: { IssueInstant: instant(-10) } }))).code).toBe(
        'ASSERTION_LOGGED_OUT',
      );
      expect((await logIn(site)).session.userId).toBe('alice');
    },
  );

  test.each([
    ['the same whole second', '00Z', '00Z', 'ASSERTION_LOGGED_OUT'],
    ['the same instant', '00.500Z', '00.500Z', 'ASSERTION_LOGGED_OUT'],
    ['the same second, when the logout has no fractional seconds', '00Z', '00.900Z', 'ASSERTION_LOGGED_OUT'],
    ['the same second, when the assertion has no fractional seconds', '00.500Z', '00Z', 'ASSERTION_LOGGED_OUT'],
    ['a later millisecond', '00.500Z', '00.501Z', undefined],
    ['the next second', '00Z', '01Z', undefined],
  ])(
    'IssueInstants are compared when a logout is followed by an assertion from %s',
    async (_, logout, assertion, code) => {
      const site = await spSite(peer);
      const minute = instant(-60).slice(0, 17);
      for (const IssueInstant of [minute + logout, instant(-200)])
        await send(site, site.sp, peer, 'SOAP', 'LogoutRequest', logoutSubject('alice'), { header: { IssueInstant } });
      const header = { IssueInstant: minute + assertion };
      expect((await tryLogin(site, (to) => peer.login(to, { header }))).code).toBe(code);
    },
  );

  test('every AuthnStatement’s SessionIndex is matched by earlier and later logouts, and sent in Signet’s LogoutRequest', async () => {
    const site = await spSite(peer);
    const withTwoAuthnStatements = (index, IssueInstant?) => (to) => {
      const xml = peer.assertion({ ...to, header: IssueInstant && { IssueInstant } });
      const more = (statement) => statement + statement.replace('index-1', index);
      return peer.response(to, peer.sign(xml.replace(/<saml:AuthnStatement.*AuthnStatement>/, more)));
    };
    const { agent } = await tryLogin(site, withTwoAuthnStatements('second'));
    await send(site, site.sp, peer, 'SOAP', 'LogoutRequest', logoutSubject('alice', 'second'));
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
    expect((await tryLogin(site, withTwoAuthnStatements('second', instant(-5)))).code).toBe('ASSERTION_LOGGED_OUT');
    const request = await (
      await tryLogin(site, withTwoAuthnStatements('third'))
    ).agent.logOut(`${site.sp}/logout`, peer.url);
    expect(request.message.xml.match(/(?<=<samlp:SessionIndex>)[^<]+/g)).toEqual(['index-1', 'third']);
  });

  test('a LogoutRequest that arrives while the session is being stored still ends it', async () => {
    const site = await spSite(peer);
    const { addMember } = MemoryStore.prototype;
    const spy = vi.spyOn(MemoryStore.prototype, 'addMember').mockImplementationOnce(async function (...write) {
      await send(site, site.sp, peer, 'SOAP', 'LogoutRequest', logoutSubject('alice'));
      return addMember.apply(this, write);
    });
    expectRefusal(await logIn(site).finally(() => spy.mockRestore()), 'ASSERTION_LOGGED_OUT');
  });

  test.each([
    [{}, 'Logged out'],
    [{ signer: null }, 'Partly logged out'],
    [{ itsStatus: status('Success', 'PartialLogout') }, 'Partly logged out'],
  ])('the session ends at once, and the LogoutResponse %j shows "%s"', async (options, title) => {
    const site = await spSite(peer);
    const { agent } = await logIn(site);
    const request = await agent.logOut(`${site.sp}/logout`, peer.url);
    expect(await sessionOf(agent, site.sp)).toBeUndefined();
    expect((await sendLogoutResponse(site, peer, request, { agent, base: site.sp, ...options })).body).toContain(
      `<h1>${title}</h1>`,
    );
  });
});

describe.each(['idp', 'sp'])('the %s’s settings for logout messages', (role) => {
  const peer = role === 'idp' ? sp : new MockIdp('idp');

  test.each([true, false])('signRequestMessages, signResponseMessages and encryptNameIds %s', async (on) => {
    const options = { [role]: { signRequestMessages: on, signResponseMessages: on, encryptNameIds: on } };
    const site = await (role === 'idp' ? idpSite : spSite)(peer, options);
    const { agent } = await (role === 'idp' ? loggedIn(site, peer) : tryLogin(site, (to) => peer.login(to)));
    const request = await agent.logOut(`${site[role]}/logout`, peer.url);
    const response = await send(site, site[role], peer, 'Redirect', 'LogoutRequest', logoutSubject('alice'));
    const signer = key(`${role} signing`);
    expect([
      redirectVerifies(request.location, signer),
      redirectVerifies(response.location, signer),
      request.message.xml.includes('EncryptedID'),
    ]).toEqual([on, on, on]);
  });
});

test('logout works from Signet to Signet, with encrypted NameIDs and returnTo', async () => {
  const site = await Site.start(
    idpAndSp({
      idp: { encryptNameIds: true },
      sp: { encryptNameIds: true },
      template: { nameId: { format: 'transient' } },
    }),
  );
  for (const url of [`${site.sp}/logout?returnTo=/healthz`, `${site.idp}/logout`]) {
    const agent = site.agent();
    await agent.logIn(`${site.sp}/login`);
    const page = await agent.logOut(url);
    expect([page.url.endsWith('/healthz'), await sessionOf(agent, site.sp), await hasIdpSession(site, agent)]).toEqual([
      url.includes('returnTo'),
      undefined,
      false,
    ]);
  }
});

test('a LogoutRequest with the same NameID value in another Format ends no session', async () => {
  const site = await idpSite(sp, { template: { nameId: { format: 'urn:one' } } });
  const { agent } = await loggedIn(site, sp);
  await send(site, site.idp, sp, 'SOAP', 'LogoutRequest', nameId('alice', { Format: 'urn:two' }));
  expect(await hasIdpSession(site, agent)).toBe(true);
});

test.each([true, false])('a peer’s StatusMessage is shown only if it is signed: %s', async (signed) => {
  const site = await idpSite(sp);
  const { agent } = await loggedIn(site, sp);
  const itsStatus = status('Success', 'PartialLogout').replace(
    '</samlp:Status>',
    '<samlp:StatusMessage>Call us</samlp:StatusMessage>$&',
  );
  const page = await sendLogoutResponse(site, sp, await agent.logOut(`${site.idp}/logout`, sp.url), {
    agent,
    itsStatus,
    signer: signed ? sp.signing : null,
  });
  expect([page.body.includes('Partly logged out'), page.body.includes('Call us')]).toEqual([true, signed]);
});

test('no assertion is issued if the user logs out while the login is being processed', async () => {
  const site = await idpSite(sp);
  const agent = site.agent();
  await agent.logIn(`${site.idp}/login`);
  const { users } = site.config.current.endpoints.get('idp:idp');
  const find = users.find.bind(users);
  vi.spyOn(users, 'find').mockImplementationOnce(async (id) => (await agent.logOut(`${site.idp}/logout`), find(id)));
  expect((await agent.get(requestUrl(site, sp))).code).toBe('LOGIN_EXPIRED');
});

test('an SP whose key causes an OpenSSL error does not prevent the LogoutRequest to the next SP', async () => {
  const broken = new MockSp('broken', { signing: sp.signing });
  const next = new MockSp('next', { signing: sp.signing });
  const objects = [
    idp({ peerSamlMetadataIds: ['broken', 'next'] }),
    template(),
    filePeer('broken', { overrides: { encryptNameIds: true } }),
    filePeer('next'),
  ];
  // A valid RSA modulus is odd. Clear its last bit, so that OpenSSL fails when it encrypts to this key.
  const { der, publicKey } = sp.signing.certificate;
  const modulus = Buffer.from(publicKey.export({ format: 'jwk' }).n, 'base64url');
  const even = Buffer.from(der);
  even[der.indexOf(modulus) + modulus.length - 1] &= 0xfe;
  const files = { 'metadata/broken.xml': broken.metadata().replaceAll(base64(der), base64(even)), ...next.files() };
  const site = await Site.start(objects, { files });
  const { agent } = await loggedIn(site, broken, next);
  expect((await agent.logOut(`${site.idp}/logout`, next.url)).message?.to).toBe(`${next.url}/slo`);
});

test('an SP still gets a LogoutRequest after a later login has extended the session', async () => {
  const silent = new MockSp('silent');
  const site = await Site.start(
    [
      idp({ peerSamlMetadataIds: ['sp', 'silent'], sessionLifetimeSeconds: 100 }),
      template(),
      filePeer('sp'),
      filePeer('silent'),
    ],
    { files: { ...sp.files(), ...silent.files({ logout: [] }) } },
  );
  const { agent } = await loggedIn(site, sp);
  site.clockOffset = 80_000;
  await responseFor(site, silent, agent, { header: { ForceAuthn: true } });
  site.clockOffset = 160_000;
  expect((await agent.logOut(`${site.idp}/logout`, 'https:')).message?.to).toBe(`${sp.url}/slo`);
});
