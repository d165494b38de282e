import express from 'express';
import express4 from 'express4';
import { beforeAll, describe, expect, test } from 'vitest';
import { Agent } from '../../support/agent.js';
import { demoFolder, mustRun, PROJECT } from '../../support/command.js';
import { sessionOf } from '../../support/flows.js';
import { company, startHostApp, tenant } from '../../support/library.js';
import { nameId } from '../../support/mock-peers.js';
import { serveHttp } from '../../support/net.js';
import { redirectQuery, soap, statusOf } from '../../support/xml.js';

const PARSERS = {
  none: () => [],
  urlencoded: (framework) => [framework.urlencoded({ extended: false }), framework.json()],
  extended: (framework) => [framework.urlencoded({ extended: true })],
  raw: (framework) => [framework.raw({ type: '*/*' })],
  text: (framework) => [framework.text({ type: '*/*' })],
};

const logoutRequest = (Destination) => company.message('LogoutRequest', { Destination }, nameId('alice'));

describe.each([
  ['5', express],
  ['4', express4],
])('on Express %s', (_, framework) => {
  describe.each(Object.keys(PARSERS).flatMap((name, at) => [[name, at % 2 ? '/auth' : '']]))(
    'behind the body parsers "%s", mounted at "%s"',
    (name, mount) => {
      let site;
      beforeAll(async () => {
        const rewrite = (request, _, next) => ((request.url = request.url.replaceAll('%2b', '%2B')), next());
        site = await startHostApp(tenant('sp'), {
          framework,
          mount,
          before: (app) => app.use(rewrite, ...PARSERS[name](framework)),
        });
      });

      test('a browser logs in, and returns to the URL that it first requested', async () => {
        const page = await site.logIn(undefined, { start: `${site.origin}/private?a=%C3%A9&a=2` });
        expect([page.url, page.json()]).toEqual([
          `${site.origin}/private?a=%C3%A9&a=2`,
          {
            issuer: company.entityId,
            nameId: 'alice',
            nameIdFormat: null,
            userId: 'alice',
            sessionIndex: 'index-1',
            attributes: { mail: ['alice@example.org'] },
          },
        ]);
      });

      test('a repeated parameter is refused, in a form and in a query', async () => {
        const form = (body) =>
          new Agent().request(`${site.url}/sp/AssertionConsumerService`, {
            method: 'POST',
            body,
            headers: { 'content-type': 'application/x-www-form-urlencoded' },
          });
        expect([
          (await form('SAMLResponse=a&SAMLResponse=b')).code,
          (await new Agent().get(`${site.url}/sp/login?returnTo=/a&returnTo=/b`)).code,
        ]).toEqual(Array(2).fill('PARAMETER_REPEATED'));
        expect((await form('SAMLResponse[x]=a')).status).toBe(400);
      });

      test('a Redirect signature is checked over the bytes received, and SOAP works', async () => {
        const agent = new Agent();
        const url = `${site.url}/sp/SingleLogoutService`;
        const lowerCase = (text) => encodeURIComponent(text).replace(/%../g, (escape) => escape.toLowerCase());
        const query = redirectQuery('SAMLRequest', logoutRequest(url), {
          signer: company.signing,
          relayState: 'a+b',
          encode: lowerCase,
        });
        expect(query).toContain('%2b');
        expect((await agent.get(`${url}?${query.replace('%2b', '%2B')}`)).code).toBe('SIGNATURE_INVALID');
        expect(statusOf((await agent.get(`${url}?${query}`)).message.xml)).toEqual(['Success']);
        const body = soap(company.sign(logoutRequest(`${url}/SOAP`)));
        expect(
          statusOf(
            (await agent.request(`${url}/SOAP`, { method: 'POST', body, headers: { 'content-type': 'text/xml' } }))
              .body,
          ),
        ).toEqual(['Success']);
      });
    },
  );

  test('a request for a path that is not Signet’s reaches the app with its body, and gets no added headers', async () => {
    const { app, origin } = await startHostApp(tenant('sp'), {
      framework,
      server: { publicUrl: 'https://app.invalid' },
    });
    app.use(framework.text({ type: '*/*' }), (request, response) => response.json([request.path, request.body]));
    for (const path of ['/', '/healthz', '/readyz', '/sp/other']) {
      const page = await new Agent().post(origin + path, { a: 'b' });
      expect([
        page.json(),
        Object.keys(page.headers).filter((name) => /security|frame|cookie|cache/.test(name)),
      ]).toEqual([[path, 'a=b'], []]);
    }
    expect((await new Agent().get(`${origin}/`)).json()[0]).toBe('/');
    expect((await new Agent().get(`${origin}/sp/`)).headers).not.toHaveProperty('strict-transport-security');
  });
});

describe('requireLogin', () => {
  let site;
  beforeAll(async () => {
    site = await startHostApp(tenant('sp'));
    site.app.get('/typo', site.signet.requireLogin('ps'), (_, response) => response.send('in'));
    site.app.get(
      '/silent',
      site.signet.requireLogin(() => Promise.reject()),
      (_, response) => response.send('in'),
    );
    site.app.use(site.signet.requireLogin('sp'));
    // eslint-disable-next-line @typescript-eslint/no-unused-vars -- Express counts the parameters.
    site.app.use((error, _, response, next) => response.status(error.statusCode ?? 500).json(error.code ?? null));
  });

  test.each([
    [{ accept: 'text/html,*/*' }, 303],
    [{ accept: 'application/json' }, 401],
    [{ accept: '*/*' }, 401],
    [{ accept: 'text/html', 'sec-fetch-dest': 'empty' }, 401],
    [{ accept: 'text/html', 'x-requested-with': 'XMLHttpRequest' }, 401],
  ])('answers an anonymous request with the headers %j with status %s', async (headers, status) => {
    expect((await new Agent().get(`${site.origin}/private`, headers)).status).toBe(status);
  });

  test('never sets returnTo to another site, and after a POST sets it to the referring page', async () => {
    const returnTo = ({ location }) => new URL(location).searchParams.get('returnTo');
    const post = (referer) => new Agent().post(`${site.origin}/private`, {}, { headers: { referer } });
    expect([
      returnTo(await new Agent().get(`${site.origin}//other.invalid/x`)),
      returnTo(await post(`${site.origin}/form`)),
      returnTo(await post('https://other.invalid/')),
    ]).toEqual([`${site.origin}//other.invalid/x`, `${site.origin}/form`, null]);
  });

  test('lets nobody in when its endpoint is unknown, or its function fails', async () => {
    const typo = await new Agent().get(`${site.origin}/typo`);
    const silent = await new Agent().get(`${site.origin}/silent`);
    expect([typo.status, typo.json(), silent.status]).toEqual([500, 'CONFIG_REFERENCE_UNKNOWN', 500]);
  });

  test('signet.identity returns the same as /session, given only the request headers', async () => {
    const agent = new Agent();
    await site.logIn(agent);
    const cookie = [...agent.jar(site.url)].map((pair) => pair.join('=')).join('; ');
    expect([
      await site.signet.identity('sp', { headers: { cookie } }),
      await site.signet.identity('sp', { headers: {} }),
    ]).toEqual([await sessionOf(agent, `${site.url}/sp`), undefined]);
  });
});

test('the client address follows the app’s trust proxy setting, unless Signet’s trustProxy is set', async () => {
  const addressWith = async (options) => {
    const { url, logs } = await startHostApp(tenant('sp'), options);
    await new Agent().get(`${url}/sp/SingleLogoutService`, { 'x-forwarded-for': '192.0.2.1, 192.0.2.2' });
    return logs.at(-1).address;
  };
  const before = (app) => app.set('trust proxy', 2);
  expect([
    await addressWith({}),
    await addressWith({ before }),
    await addressWith({ before, server: { trustProxy: true } }),
    await addressWith({ before, server: { trustProxy: false } }),
  ]).toEqual(['127.0.0.1', '192.0.2.1', '192.0.2.2', '127.0.0.1']);
});

test('two instances in one process share no session, and closing one leaves the other working', async () => {
  const one = await startHostApp(tenant('sp'));
  const two = await startHostApp(tenant('sp'));
  const agent = new Agent();
  await one.logIn(agent);
  expect((await agent.get(`${two.origin}/private`)).status).toBe(303);
  await Promise.all([one.signet.close(), one.signet.close()]);
  expect([
    (await agent.get(`${one.origin}/private`)).status,
    await one.signet.isReady(),
    (await two.logIn(agent)).status,
  ]).toEqual([503, false, 200]);
  await expect(one.update([])).rejects.toThrow('closed');
});

test('a logger that throws does not fail a login, and log.level applies without modifying the logger', async () => {
  const logger = Object.freeze({ info: async () => JSON.parse('{'), warn: () => JSON.parse('{'), error() {} });
  expect((await (await startHostApp([...tenant('sp'), tenant('unused')[0]], { logger })).logIn()).status).toBe(200);
  const quiet = await startHostApp(tenant('sp'), { server: { log: { level: 'warn' } } });
  await quiet.logIn();
  expect(quiet.logs).toEqual([]);
});

test.each([
  ['require', "const { createSignet } = require('signet-saml');", 'commonjs'],
  ['import', "import { createSignet } from 'signet-saml';", 'module'],
])(
  'loaded by %s, the library prints nothing, changes no process state, opens no port and leaves nothing running',
  async (_, load, type) => {
    const { config, port } = await demoFolder();
    const silent = await serveHttp(() => {});
    const script = `${load}
    const { getPriority } = process.getBuiltinModule('node:os');
    const state = () => JSON.stringify([process.eventNames().map(String).filter((name) => name !== 'exit'), getPriority(), process.getActiveResourcesInfo().filter((kind) => /TCP|Worker/.test(kind)), Error.stackTraceLimit]);
    (async () => {
      const before = state();
      const demo = await createSignet({ config: ${JSON.stringify(config)} });
      const during = state();
      const waiting = await createSignet({ config: [{ type: 'SamlMetadata', key: 'slow', url: '${silent.url}' }] });
      await Promise.all([demo.close(), waiting.close()]);
      await new Promise((resolve) => setTimeout(resolve, 100));
      console.log(JSON.stringify([during === before, state() === before]));
    })();`;
    const { stdout, stderr } = await mustRun(process.execPath, [`--input-type=${type}`, '-e', script], {
      cwd: PROJECT,
    });
    expect([stdout, stderr]).toEqual(['[true,true]\n', '']);
    await expect(fetch(`http://127.0.0.1:${port + 1}`)).rejects.toThrow();
  },
);
