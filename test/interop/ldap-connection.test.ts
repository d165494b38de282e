import { beforeAll, describe, expect, test } from 'vitest';
import { responseFor } from '../support/flows.js';
import type { Site } from '../support/site.js';
import { statusOf } from '../support/xml.js';
import { query } from './tools/requests.js';
import { authority, listenForServerNames, type PemPair, serverCertificate } from './tools/openssl.js';
import { queryingSp, directorySite, startSlapd, tryPassword } from './tools/slapd.js';

type Directory = Awaited<ReturnType<typeof startSlapd>>;
let ca: PemPair, plain: Directory, secured: Directory, misnamed: Directory;

beforeAll(async () => {
  ca = await authority('Directory CA');
  plain = await startSlapd();
  secured = await startSlapd(await serverCertificate(ca));
  // The certificate is for localhost, because Node checks that name when it is given no host name.
  misnamed = await startSlapd(await serverCertificate(ca, 'DNS:localhost'));
});

async function expectLogin(site: Site) {
  expect((await tryPassword(site, 'alice', 'wonderland')).session).toMatchObject({ userId: 'alice' });
}

async function expectOutage(site: Site, expectedCause: RegExp) {
  const { page, status, cause, session } = await tryPassword(site, 'alice', 'wonderland');
  expect([status, cause?.code, session]).toEqual([503, 'USER_SOURCE_UNAVAILABLE', undefined]);
  expect(cause.msg).toMatch(expectedCause);
  expect(page.body).toContain('Accounts cannot be checked');
  expect(page.body).not.toMatch(/password is wrong|ldaps?:/);
  expect(JSON.stringify(site.logs)).not.toMatch(/wonderland|reader-password/);
}

describe.each([
  ['LDAPS', ({ ldapsUrl }: Directory) => ({ url: ldapsUrl })],
  ['StartTLS', ({ url }: Directory) => ({ url, startTls: true })],
])('%s', (_, connectionTo) => {
  test('logs a user in at a directory that requires TLS', async () => {
    const site = await directorySite({ ...connectionTo(secured), caCertificateFile: ca.certificate });
    await expectLogin(site);
    expect((await tryPassword(site, 'alice', 'wrong')).status).toBe(401);
  });

  test('refuses a certificate from another CA', async () => {
    const caCertificateFile = (await authority('Other CA')).certificate;
    await expectOutage(await directorySite({ ...connectionTo(secured), caCertificateFile }), /verify/);
  });

  test('refuses a certificate from a private CA that is not configured', async () => {
    await expectOutage(await directorySite(connectionTo(secured)), /verify/);
  });

  test('refuses a certificate for another host', async () => {
    await expectOutage(
      await directorySite({ ...connectionTo(misnamed), caCertificateFile: ca.certificate }),
      /altnames/,
    );
  });
});

describe('a directory failure or a configuration error is reported as an outage, not as a wrong password', () => {
  test.each([
    [
      'StartTLS with a server that does not support it',
      () => ({ url: plain.url, startTls: true }),
      /unsupported extended operation/,
    ],
    ['no TLS with a server that requires it', () => ({ url: secured.url }), /ConfidentialityRequired/],
    ['a wrong bindPassword', () => ({ url: plain.url, bindPassword: 'stale' }), /InvalidCredentials/],
    ['a wrong searchBase', () => ({ url: plain.url, searchBase: 'ou=none,dc=example,dc=org' }), /NoSuchObject/],
  ])('%s', async (_, source, expectedCause) => {
    await expectOutage(await directorySite(source()), expectedCause);
  });

  test.each([
    ['an outage', 'whileDown', /ECONNREFUSED/],
    ['a time-out', 'whileFrozen', /timeout|timed out/i],
  ] as const)('%s does not count against the throttle or end the session', async (_, outage, expectedCause) => {
    const server = { throttle: { attemptsPerAccount: 1 } };
    const site = await directorySite({ url: plain.url, timeoutSeconds: 2 }, { server });
    const agent = site.agent();
    await responseFor(site, queryingSp, agent);
    await plain.daemon[outage](async () => {
      await expectOutage(site, expectedCause);
      const answer = statusOf((await query(site, queryingSp, 'AttributeQuery')()).body);
      expect(answer[0]).toBe('Responder');
      expect(answer).not.toContain('UnknownPrincipal');
    });
    await expectLogin(site);
    expect((await agent.open(`${site.sp}/login`)).body).toContain('alice@example.org');
  });
});

test.each(['whileDown', 'whileFrozen'] as const)(
  'with two servers, logins use the second when the first fails (%s)',
  async (outage) => {
    const second = await startSlapd();
    const site = await directorySite({ url: [plain.url, second.url], timeoutSeconds: 2 });
    await plain.daemon[outage](async () => {
      await expectLogin(site);
      await second.daemon.whileDown(() => expectOutage(site, new RegExp(`${second.url} failed.*${plain.url} failed`)));
    });
  },
);

test('LDAPS sends the host name by SNI', async () => {
  const { port, names } = await listenForServerNames();
  await tryPassword(await directorySite({ url: `ldaps://localhost:${port}` }), 'alice', 'wonderland');
  expect(names).toEqual(['localhost']);
});
