import { hashPassword } from '../src/authn/sources/file/password-hash.js';
import { signetWithPeers } from './federation.js';
import { PASSWORD } from './fixture.js';
import { CONNECTIONS, cookiesOf, fieldIn, signetWith, type Target, wrk } from './load.js';
import { interleave, median, medians, show, target } from './measure.js';
import { freePort, start, writeFiles } from './processes.js';
import { simpleSamlPhp } from './simplesamlphp.js';

const ROUNDS = 7;
const SECONDS = 4;

/** Load-tests the servers in turn, prints the median rate and p99 of each, stops them, and returns the rates. */
async function compareThroughput<Name extends string>(targets: Record<Name, Target>): Promise<Record<Name, number>> {
  const entries = Object.entries<Target>(targets);
  const results = await interleave(
    ROUNDS,
    Object.fromEntries(entries.map(([name, server]) => [name, () => wrk(server, SECONDS)])),
  );
  await Promise.all(entries.map(([, server]) => server.stop()));
  const rates = Object.entries(results).map(([name, loads]) => {
    const rate = median(loads.map((load) => load.rate));
    show(name, rate, `/s, p99 ${median(loads.map(({ p99 }) => p99)).toFixed(1)} ms`);
    return [name, rate];
  });
  return Object.fromEntries(rates) as Record<Name, number>;
}

export async function singleSignOn(): Promise<void> {
  const barePort = await freePort();
  const redisPort = await freePort();
  const redis = await start(redisPort, 'redis-server', [
    '--bind',
    '127.0.0.1',
    '--port',
    String(redisPort),
    '--save',
    '',
    '--dir',
    writeFiles({}),
  ]);
  const bare = await start(barePort, process.execPath, ['build/bench/bare-express.js', String(barePort)]);
  const rates = await compareThroughput({
    'Bare Express': { ...bare, url: `http://127.0.0.1:${barePort}/`, cookies: ['a=b'] },
    Signet: await signetWith(CONNECTIONS),
    'Signet on the embedded store': await signetWith(CONNECTIONS, { server: { store: { directory: 'store' } } }),
    'Signet on Redis': await signetWith(CONNECTIONS, { server: { store: { url: `redis://127.0.0.1:${redisPort}` } } }),
    SimpleSAMLphp: await simpleSamlPhp(),
  });
  await redis.stop();
  target('Signet against bare Express', rates.Signet / rates['Bare Express'], '×', { atLeast: 0.85 });
  target('The embedded store against memory', rates['Signet on the embedded store'] / rates.Signet, '×', {
    atLeast: 0.9,
  });
  target('Signet against SimpleSAMLphp', rates.Signet / rates.SimpleSAMLphp, '×', { atLeast: 4 });
}

/** Measures how SSO throughput changes with many peers or many sessions. */
export async function scale(): Promise<void> {
  const rates = await compareThroughput({
    'One peer, one session': await signetWith(1),
    '5,000 peers': await signetWithPeers(5000),
    '100,000 sessions': await signetWith(100_000),
  });
  for (const name of ['5,000 peers', '100,000 sessions'] as const)
    target(`Cost with ${name}`, rates['One peer, one session'] / rates[name], '×', { atMost: 1.1 });
}

/** Times a password login from the SP's /login to its session, with the real password hash cost. */
export async function passwordLogin(): Promise<void> {
  const { urls, stop } = await signetWith(0, {
    passwordHash: await hashPassword(PASSWORD),
    sp: { signRequestMessages: true },
  });
  const whole = async (): Promise<number> => {
    const began = performance.now();
    const jar: string[] = [];
    const visit = async (url: string, fields?: Record<string, string>): Promise<string> => {
      const reply = await fetch(url, {
        redirect: 'manual',
        headers: { cookie: jar.join('; ') },
        ...(fields && { method: 'POST', body: new URLSearchParams(fields) }),
      });
      jar.push(...cookiesOf(reply));
      const page = await reply.text();
      const next = reply.headers.get('location');
      return next ? visit(next) : page;
    };
    const form = await visit(`${urls.sp}/login`);
    const responsePage = await visit(`${urls.idp}/login`, {
      request: fieldIn(form, 'request'),
      csrf: fieldIn(form, 'csrf'),
      username: 'user0',
      password: PASSWORD,
    });
    if (!(await visit(urls.acs, { SAMLResponse: fieldIn(responsePage, 'SAMLResponse') })).includes('<h1>Logged in'))
      throw new Error('The login failed.');
    return performance.now() - began;
  };
  const hash = async (): Promise<number> => {
    const began = performance.now();
    await hashPassword(PASSWORD);
    return performance.now() - began;
  };
  const times = await medians(21, { whole, hash });
  await stop();
  show('A whole password login, five requests', times.whole, 'ms');
  show('The scrypt hash alone', times.hash, 'ms');
}
