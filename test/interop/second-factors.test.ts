import { describe, expect, test } from 'vitest';
import { mustRun, signet } from '../support/command.js';
import {
  appSecretIn,
  ASKS_FOR_FACTOR,
  FACTOR_SECRET,
  factorSite,
  MFA,
  outcome,
  recoveryCodesIn,
  send,
  SHOWS_CODES,
  SoftPasskey,
  visit,
  logInWithPassword,
} from '../support/factors.js';
import { eventually } from '../support/net.js';
import { textIn } from '../support/xml.js';
import { browserFor, signetAsIdp } from './peers/federation.js';
import { startShibboleth } from './peers/shibboleth.js';
import { startRedis, startRedisCluster } from './tools/redis.js';
import { queryingSp, directorySite, PEOPLE, person, startSlapd, tryPassword } from './tools/slapd.js';

/** Returns a TOTP code from oathtool, for the current 30-second step or for `steps` later. */
const oathtool = async (secret: string, steps = 0) =>
  (
    await mustRun('oathtool', ['--totp', '--base32', `--now=@${Math.floor(Date.now() / 1000) + 30 * steps}`, secret])
  ).stdout.trim();

async function enrolWithOathtool(site, credentials = {}) {
  const agent = site.agent();
  await agent.logIn(`${site.idp}/account`, credentials);
  const enrolmentPage = await agent.get(`${site.idp}/account/app`);
  const secret = appSecretIn(enrolmentPage);
  const page = await send(agent, enrolmentPage, { code: await oathtool(secret) });
  expect(page.heading).toBe(SHOWS_CODES);
  return { secret, recoveryCodes: recoveryCodesIn(page) };
}

const withFactors = { secondFactor: { secret: FACTOR_SECRET, required: 'whenAsked' } };
const store = { directory: 'store' };

test('Shibboleth SP asks for REFEDS MFA, and a password session steps up with a code from oathtool', async () => {
  const { site, peer } = await signetAsIdp(startShibboleth, { idp: withFactors, server: { store } });
  const { secret } = await enrolWithOathtool(site);
  const agent = browserFor(site, peer);
  await agent.logIn(peer.loginUrl);
  expect((await agent.get(`${peer.loginUrl}/mfa`)).status).toBe(401);

  // Shibboleth sends a new AuthnRequest only when it has no session, so its session cookie is deleted.
  const jar = agent.jar(peer.loginUrl);
  for (const name of jar.keys()) if (name.startsWith('_shibsession')) jar.delete(name);
  const form = await agent.open(`${peer.loginUrl}/mfa`);
  expect([form.heading, form.asksForPassword]).toEqual([ASKS_FOR_FACTOR, false]);
  const page = await agent.follow(agent.submit(form, { code: await oathtool(secret, 1) }));
  expect([page.status, page.body]).toEqual([200, expect.stringContaining(`Shib-AuthnContext-Class=${MFA}`)]);
});

test('a directory user keeps their factors through a rename, and a new user with the old name has none', async () => {
  const directory = await startSlapd();
  const site = await directorySite(
    { url: directory.url },
    { idp: { secondFactor: { secret: FACTOR_SECRET } }, server: { store } },
  );
  const { secret } = await enrolWithOathtool(site);
  await directory.rename(`uid=alice,${PEOPLE}`, 'uid=alicia');
  await directory.add(person('alice', 'newcomer'));
  expect((await tryPassword(site, 'alice', 'newcomer')).session.userId).toBe('alice');
  const { agent, page } = await tryPassword(site, 'alicia', 'wonderland');
  const account = await send(agent, page, { code: await oathtool(secret, 1) }).then(() =>
    agent.get(`${site.idp}/account`),
  );
  const passkey = new SoftPasskey();
  await passkey.use(agent, account);
  await directory.rename(`uid=alicia,${PEOPLE}`, 'uid=ali');
  const other = site.agent();
  expect(textIn((await passkey.use(other, await visit(site, other, queryingSp))).message.xml, 'NameID')).toBe('ali');
});

describe.each([
  ['one Redis', async () => ({ url: (await startRedis()).url })],
  ['a Cluster', async () => (await startRedisCluster()).store],
])('two nodes on %s', (_, startStore) => {
  test('accept each code only once across both nodes, and export and import the factors', async () => {
    const first = await (await factorSite({}, { server: { store: await startStore() } })).spawn();
    const { store: shared } = JSON.parse(first.folder.read('server.json'));
    const second = await (await factorSite({}, { server: { store: shared, publicUrl: first.url } })).spawn();
    const { secret, recoveryCodes } = await enrolWithOathtool(first);
    for (const code of [await oathtool(secret, 1), recoveryCodes[0]]) {
      const agents = [first, second, first, second, first, second].map((node) => node.agent());
      const forms = await Promise.all(agents.map((agent) => logInWithPassword(first, agent)));
      const pages = await Promise.all(agents.map((agent, at) => send(agent, forms[at], { code })));
      expect(pages.map(outcome).filter((result) => result === MFA)).toHaveLength(1);
    }

    const { stdout: input } = await signet(['store', 'export', '--config', first.folder.root]);
    const moved = await factorSite({}, { server: { store: { ...shared, prefix: 'moved:' } } });
    await signet(['store', 'import', '--config', moved.folder.root], { input });
    const agent = (await moved.spawn()).agent();
    expect(outcome(await send(agent, await logInWithPassword(moved, agent), { code: recoveryCodes[1] }))).toBe(MFA);
  });
});

test('factor records in Redis have no expiry, and survive when Redis is killed and restarted', async () => {
  const redis = await startRedis();
  const site = await (await factorSite({}, { server: { store: { url: redis.url } } })).spawn();
  await enrolWithOathtool(site);
  await redis.daemon.stop();
  await redis.daemon.start();
  const [key] = await redis.command('KEYS', 'signet:factors:*');
  expect([await redis.command('TTL', key), site.logs.filter(({ code }) => code === 'STORE_NOT_PERSISTENT')]).toEqual([
    -1,
    [],
  ]);
  await eventually(async () => outcome(await logInWithPassword(site, site.agent())) === ASKS_FOR_FACTOR);
});

test('a Redis without persistence causes a warning as soon as second factors are enabled', async () => {
  const redis = await startRedis({ more: () => 'appendonly no' });
  const site = await (
    await factorSite(
      {},
      { idp: { secondFactor: undefined, peerSamlMetadataIds: ['wiki'] }, server: { store: { url: redis.url } } },
    )
  ).spawn();
  const warnings = () => site.logs.filter(({ code }) => code === 'STORE_NOT_PERSISTENT');
  expect(warnings()).toEqual([]);
  site.folder.editJson('main.json', ([idpConfig]) => Object.assign(idpConfig, withFactors));
  await eventually(() => warnings().length === 1);
  expect((await signet(['check', '--config', site.folder.root])).stdout).toContain('STORE_NOT_PERSISTENT');
});
