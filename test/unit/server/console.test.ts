import { beforeAll, expect, test } from 'vitest';
import { requireAdminAccess } from '../../../src/http/admin/guard.js';
import { spSite, tryLogin } from '../../support/flows.js';
import { key, PASSWORD } from '../../support/keys.js';
import { MockIdp, samlAttribute } from '../../support/mock-peers.js';
import { METADATA_PATH } from '../../support/site.js';

const idp = new MockIdp('idp');
const TOKEN = 'the-admin-token';
let site;
beforeAll(async () => {
  site = await spSite(idp, {
    server: { admin: { token: TOKEN } },
    peer: { overrides: { encryptNameIds: true }, requireAttributes: { mail: ['alice@example.org'] } },
  });
});

const getAdminPage = (path, headers = {}) =>
  site.agent().get(site.adminUrl + path, { authorization: `Bearer ${TOKEN}`, ...headers });

test('the console finds a refusal by its reference or code, and lists each check with its values HTML-escaped', async () => {
  const { page } = await tryLogin(site, (to) => idp.login(to, { confirmation: { Recipient: '<script>' } }));
  const { body } = await getAdminPage(`/exchanges?q=+${page.reference.toUpperCase()}`);
  expect(body).toMatch(
    /passed<.*Assertion signature.*failed<.*Bearer confirmation.*RECIPIENT_MISMATCH.*Received<\/span> &lt;script&gt;/,
  );
  expect((await getAdminPage('/exchanges?q=recipient_')).body).toContain(page.reference);
  expect(page.body).not.toContain('script');
});

test('the console shows endpoints, effective settings and certificates, but no secret or attribute value', async () => {
  const { agent } = await tryLogin(site, (to) => idp.login(to));
  await tryLogin(site, (to) => idp.login(to, { statement: samlAttribute('mail', 'private@example.org') }));
  const details = site.logs.filter(({ reference }) => reference).map(({ reference }) => `/exchanges?q=${reference}`);
  const [overview, endpoint, ...rest] = (
    await Promise.all(
      ['/', '/endpoint?id=sp:sp', '/exchanges', '/metrics', ...details].map((path) => getAdminPage(path)),
    )
  ).map(({ body }) => body);
  for (const text of [site.sp + METADATA_PATH, 'CN=sp signing', 'CN=idp', '364 days', '>Loaded<', '>current<'])
    expect(overview).toContain(text);
  expect(endpoint).toMatch(/<dt>encryptNameIds<\/dt><dd>true <span[^>]*>override/);
  for (const secret of [TOKEN, PASSWORD, '@example.org', 'alice', ...agent.jar(site.url).values()])
    expect([overview, endpoint, ...rest].join()).not.toContain(secret);
});

test('the console keeps the latest 200 requests, and no metrics label comes from request input', async () => {
  const references = [];
  for (let count = 0; count < 201; count++)
    references.push((await site.agent().get(`${site.sp}/login?idp=unknown${count}`)).reference);
  const { body } = await getAdminPage('/exchanges');
  expect([body.includes(references[0]), body.includes(references[1])]).toEqual([false, true]);
  const metrics = (await getAdminPage('/metrics')).body;
  expect(metrics).toContain('signet_exchanges_total{endpoint="sp",event="refusal",code="ISSUER_UNKNOWN"} 201');
  expect(metrics).toContain(
    `signet_certificate_expiry_timestamp_seconds{owner="sp",use="signing"} ${key('sp signing').certificate.summary.notAfter / 1000}`,
  );
  expect(metrics).not.toContain('unknown1');
});

test.each([
  [{ authorization: '' }, 401],
  [{ authorization: 'Bearer wrong' }, 401],
  [{ authorization: `Basic ${btoa(`anyone:${TOKEN}`)}` }, 200],
  [{ host: 'rebound.invalid' }, 403],
  [{ host: '127.0.0.1.rebound.invalid' }, 403],
  [{ host: 'localhost:1' }, 200],
])('a request with the headers %j gets %i from both the console and the metrics', async (headers, status) => {
  expect([(await getAdminPage('/', headers)).status, (await getAdminPage('/metrics', headers)).status]).toEqual([
    status,
    status,
  ]);
});

test('the console is read-only, and metrics are not served on the public listener', async () => {
  expect(
    (await site.agent().post(`${site.adminUrl}/`, {}, { headers: { authorization: `Bearer ${TOKEN}` } })).status,
  ).toBe(405);
  expect((await site.agent().get(`${site.url}/metrics`)).status).toBe(404);
});

test('a reload cannot remove the admin token from a listener that started on a non-loopback address', () => {
  const started = { host: '0.0.0.0', port: 1, token: TOKEN, hostNames: [] };
  const reloaded = { publicUrl: site.url, admin: { host: '127.0.0.1', port: 1, hostNames: [] } };
  expect(() => requireAdminAccess({ host: '192.0.2.1' }, started, reloaded)).toThrow(
    expect.objectContaining({ code: 'ADMIN_TOKEN_REQUIRED' }),
  );
});

test('a refused reload is shown with its configuration error', async () => {
  await expect(site.change('SamlSPEndpoint', 'sp', { clockSkew: 1 })).rejects.toThrow();
  expect((await getAdminPage('/')).body).toMatch(/>Refused<[^]*main\.json:\d+: clockSkew/);
  expect((await getAdminPage('/metrics')).body).toContain('signet_config_load_success 0');
});
