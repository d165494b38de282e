import { beforeAll, describe, expect, test } from 'vitest';
import { FetchRequest } from '../../../src/http/fetch-host.js';
import { Agent } from '../../support/agent.js';
import { mustRun, PROJECT } from '../../support/command.js';
import { logoutResponseUrl, startFetchHost, startNodeHost } from '../../support/hosts.js';
import { company, pemKeystore } from '../../support/library.js';
import { MockSp, nameId } from '../../support/mock-peers.js';
import { idp, template } from '../../support/site.js';
import { redirectQuery, soap, statusOf, textIn } from '../../support/xml.js';

const FORM = { 'content-type': 'application/x-www-form-urlencoded' };
const JSON_ONLY = { accept: 'application/json' };

const withCallbacks = (signet) => (request, response) =>
  signet.router(request, response, () =>
    signet.requireLogin('sp')(request, response, () => response.end(JSON.stringify(signet.identityOf(request)))),
  );

const withPromise = (signet) => async (request, response) => {
  if (request.url.startsWith('/sp/')) return signet.router(request, response);
  const identity = await signet.requireLogin('sp')(request, response);
  if (identity) response.end(JSON.stringify(identity));
};

describe.each([
  ['node:http with next', () => startNodeHost(withCallbacks)],
  ['node:http without next', () => startNodeHost(withPromise)],
  ['fetch', () => startFetchHost()],
])('on %s', (_, start) => {
  let site;
  beforeAll(async () => void (site = await start()));

  test('a browser logs in, returns to its page, and logs out', async () => {
    const agent = new Agent();
    const page = await site.logIn(agent);
    expect([page.url, page.json().userId]).toEqual([`${site.url}/private?a=1`, 'alice']);
    expect(site.logs.at(-1)).toMatchObject({ event: 'login', address: '127.0.0.1' });
    const { message } = await agent.logOut(`${site.url}/sp/logout`, company.url);
    expect((await agent.open(logoutResponseUrl(`${site.url}/sp`, message.id))).status).toBe(200);
    expect((await agent.get(`${site.url}/private`, JSON_ONLY)).status).toBe(401);
  });

  test('signed Redirect and SOAP messages are accepted', async () => {
    const url = `${site.url}/sp/SingleLogoutService`;
    const request = (Destination) => company.message('LogoutRequest', { Destination }, nameId('bob'));
    const query = redirectQuery('SAMLRequest', request(url), { signer: company.signing, relayState: 'a+b ü' });
    const body = soap(company.sign(request(`${url}/SOAP`)));
    expect([
      statusOf((await new Agent().get(`${url}?${query}`)).message.xml),
      statusOf((await new Agent().request(`${url}/SOAP`, { method: 'POST', body })).body),
    ]).toEqual([['Success'], ['Success']]);
  });

  test('a body that is too large or compressed is refused', async () => {
    const post = async (body, headers) =>
      (await new Agent().request(`${site.url}/sp/logout`, { method: 'POST', body, headers })).code;
    expect([
      await post('a'.repeat(66_000), { 'transfer-encoding': 'chunked' }),
      await post('a=b', { 'content-encoding': 'gzip' }),
    ]).toEqual(['LIMIT_EXCEEDED', 'REQUEST_INVALID']);
  });

  test('pages are in the browser’s language', async () => {
    const { body } = await new Agent().get(`${site.url}/sp/`, { 'accept-language': 'xx, fr;q=0.5, de-CH;q=0.8' });
    expect(body).toContain('<html lang="de">');
  });
});

describe('on node:http', () => {
  test('router as the request listener answers other URLs with 404', async () => {
    const { url } = await startNodeHost((signet) => signet.router);
    expect([(await new Agent().get(`${url}/other`)).status, (await new Agent().get(`${url}/sp/`)).status]).toEqual([
      404, 200,
    ]);
  });

  test('requireLogin admits nobody after a failure, even if next takes no error', async () => {
    const { url, logs } = await startNodeHost((signet) => async (request, response) => {
      const guard = signet.requireLogin('typo');
      if (request.url === '/blind') guard(request, response, () => response.end('in'));
      else if (request.url === '/told') guard(request, response, (error) => response.end(error.code));
      else if (await guard(request, response)) response.end('in');
    });
    const get = (path) => new Agent().get(url + path);
    expect([(await get('/blind')).status, (await get('/awaited')).status, (await get('/told')).body]).toEqual([
      500,
      500,
      'CONFIG_REFERENCE_UNKNOWN',
    ]);
    expect(logs.map(({ code }) => code)).toEqual(Array(2).fill('CONFIG_REFERENCE_UNKNOWN'));
  });

  test('identityOf throws for a request that requireLogin has not admitted', async () => {
    const { signet } = await startNodeHost(withCallbacks);
    expect(() => signet.identityOf({ headers: {}, identity: { userId: 'alice' } })).toThrow('has not admitted');
  });

  test('hooks can set cookies and answer', async () => {
    const site = await startNodeHost(withCallbacks, {
      onLogin: ({ response }) => void response.setHeader('Set-Cookie', 'own=1'),
      onRefusal: ({ response, error }) => response.writeHead(418).end(error.publicCode),
    });
    const agent = new Agent();
    expect([(await site.logIn(agent)).status, agent.jar(site.url).get('own')]).toEqual([200, '1']);
    expect(await agent.get(`${site.url}/sp/SingleLogoutService`)).toMatchObject({
      status: 418,
      body: 'BINDING_INVALID',
    });
  });
});

describe('fetch', () => {
  let site;
  beforeAll(async () => void (site = await startFetchHost()));
  const post = (path, body) => new Request(site.url + path, { method: 'POST', body, headers: FORM, duplex: 'half' });

  test('leaves another URL, and its body, to the application', async () => {
    const request = post('/sp/other', 'a=b');
    expect([await site.signet.fetch(request), await request.text()]).toEqual([undefined, 'a=b']);
  });

  test('answers HEAD and a conditional GET without a body', async () => {
    const { metadataUrl } = site.signet.connection('sp');
    const get = await site.signet.fetch(new Request(metadataUrl));
    const head = await site.signet.fetch(new Request(metadataUrl, { method: 'HEAD' }));
    const again = await site.signet.fetch(
      new Request(metadataUrl, { headers: { 'if-none-match': get.headers.get('etag') } }),
    );
    expect([head.status, head.body, Number(head.headers.get('content-length')), again.status]).toEqual([
      200,
      null,
      (await get.arrayBuffer()).byteLength,
      304,
    ]);
  });

  test('stops reading a stream at the limit, and reports one that is broken or used', async () => {
    let chunks = 0;
    const long = new ReadableStream({
      pull: (stream) => (++chunks < 1000 ? stream.enqueue(new Uint8Array(16_384)) : stream.close()),
    });
    const broken = new ReadableStream({ pull: (stream) => stream.error(new Error('reset')) });
    const used = post('/sp/logout', 'a=b');
    await used.text();
    for (const request of [post('/sp/logout', long), post('/sp/logout', broken), used])
      await site.signet.fetch(request);
    expect(site.logs.slice(-3).map(({ code }) => code)).toEqual([
      'LIMIT_EXCEEDED',
      'REQUEST_INVALID',
      'REQUEST_INVALID',
    ]);
    expect(chunks).toBeLessThan(10);
  });

  test('a body can be read again, under each reader’s own limit', async () => {
    const request = new FetchRequest(post('/sp/logout', 'a=b'));
    const read = (limit) => request.body(limit, () => new Error('too large')).then(String, String);
    expect([await read(9), await read(3), await read(2)]).toEqual(['a=b', 'a=b', 'Error: too large']);
  });

  test('believes X-Forwarded-For only if trustProxy says so', async () => {
    const addressWith = async (server, options) => {
      const { url, signet, logs } = await startFetchHost({ server });
      const headers = { 'x-forwarded-for': '192.0.2.1, 192.0.2.2' };
      await signet.fetch(new Request(`${url}/sp/SingleLogoutService`, { headers }), options);
      return logs.at(-1).address;
    };
    expect([
      await addressWith({}, { clientAddress: '192.0.2.9' }),
      await addressWith({}, undefined),
      await addressWith({ trustProxy: 1 }, undefined),
      await addressWith({ trustProxy: 'loopback' }, { clientAddress: '192.0.2.9' }),
    ]).toEqual(['192.0.2.9', '', '192.0.2.2', '192.0.2.9']);
  });

  test('says what to use for Node’s request', () =>
    expect(site.signet.fetch({ headers: {}, url: '/' })).rejects.toThrow('use router'));

  test('onLogin gets the Request, and each cookie that it sets is a header of its own', async () => {
    const { url, logIn } = await startFetchHost({
      onLogin({ request, response }) {
        response.headers.append('Set-Cookie', `a=${request instanceof Request}; Expires=Fri, 01 Jan 2100 00:00:00 GMT`);
        response.headers.append('Set-Cookie', 'b=2');
      },
    });
    const agent = new Agent();
    expect([(await logIn(agent)).status, agent.jar(url).get('a'), agent.jar(url).get('b')]).toEqual([200, 'true', '2']);
  });

  test.each([
    ['false', () => false, 403],
    ['a Response', () => new Response('Pay first.', { status: 402 }), 402],
  ])('when onLogin returns %s, there is no session and its cookies are dropped', async (_, verdict, status) => {
    const { url, logIn } = await startFetchHost({
      onLogin: ({ response }) => (response.headers.append('Set-Cookie', 'own=1'), verdict()),
    });
    const agent = new Agent();
    expect([
      (await logIn(agent)).status,
      agent.jar(url).has('own'),
      (await agent.get(`${url}/private`, JSON_ONLY)).status,
    ]).toEqual([status, false, 401]);
  });

  test('onRefusal answers by returning a Response', async () => {
    const { url } = await startFetchHost({ onRefusal: () => Response.redirect('https://app.invalid/sorry', 303) });
    expect((await new Agent().get(`${url}/sp/SingleLogoutService`)).location).toBe('https://app.invalid/sorry');
  });

  test('an IdP passes the Request to the application’s current function', async () => {
    const sp = new MockSp('shop');
    const { url } = await startFetchHost({
      objects: [
        pemKeystore('app'),
        template(),
        { type: 'AppUserSource', key: 'own', loginUrl: '/login' },
        { type: 'SamlMetadata', key: 'shop', xml: sp.metadata() },
        idp({ keystore: { keystoreId: 'app' }, peerSamlMetadataIds: ['shop'] }),
      ],
      users: { own: { current: (request) => ({ id: request.headers.get('x-user') }) } },
    });
    const Destination = `${url}/saml-idp/SingleSignOnService`;
    const query = redirectQuery('SAMLRequest', sp.message('AuthnRequest', { Destination }), { signer: sp.signing });
    const { message } = await new Agent({ headers: { 'x-user': 'carol' } }).open(`${Destination}?${query}`, sp.url);
    expect([statusOf(message.xml), textIn(message.xml, 'NameID')]).toEqual([['Success'], 'carol']);
  });
});

test('the library does not load Express', async () => {
  const script = `require('signet-saml').createSignet({ config: [] }).then(async (signet) => {
    await signet.close();
    console.log(Object.keys(require.cache).filter((file) => /node_modules.(express|body-parser)/.test(file)).length);
  });`;
  expect((await mustRun(process.execPath, ['-e', script], { cwd: PROJECT })).stdout).toBe('0\n');
});
