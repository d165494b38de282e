import { Attribute, Change } from 'ldapts';
import { beforeAll, describe, expect, test } from 'vitest';
import { FACTOR_SECRET, visit, userWithPasskey } from '../support/factors.js';
import { requestUrl, responseFor } from '../support/flows.js';
import { eventually } from '../support/net.js';
import type { Site } from '../support/site.js';
import { statusOf, textIn } from '../support/xml.js';
import { query } from './tools/requests.js';
import { DOMAIN, startSamba, USER_PASSWORD, USERS_DN } from './tools/samba.js';
import { queryingSp, directorySite, tryPassword } from './tools/slapd.js';

let domain: Awaited<ReturnType<typeof startSamba>>, site: Site;
const siteWithAd = (more = {}, options = {}) =>
  directorySite({ ...domain.source, activeDirectory: true, ...more }, options);
/** The per-address limit is raised so that the wrong passwords of all these tests do not trigger the throttle. */
const server = { throttle: { attemptsPerAddress: 1000 } };

beforeAll(async () => {
  domain = await startSamba();
  site = await siteWithAd({}, { server });
}, 300_000);

async function loggedIn(username: string, targetSite = site) {
  const agent = targetSite.agent();
  const xml = await responseFor(targetSite, queryingSp, agent, { credentials: { username, password: USER_PASSWORD } });
  expect(statusOf(xml)).toEqual(['Success']);
  return { xml, hasSingleSignOn: async () => !(await agent.get(requestUrl(targetSite, queryingSp))).asksForPassword };
}
const alertIn = ({ page }) => /role="alert">(.*?)<\/p>/.exec(page.body)[1];
const groupsOf = async (name, targetSite = site) =>
  (await tryPassword(targetSite, name, USER_PASSWORD)).session.attributes.groups?.toSorted();

test('activeDirectory: true finds a user by name, UPN, mail or DOMAIN\\name, and refuses a computer account', async () => {
  await domain.addUser('JDoe', { mail: 'jane@example.org' });
  for (const typed of ['jdoe', 'JDOE@example.test', 'jane@example.org', 'EXAMPLE\\jdoe'])
    expect((await tryPassword(site, typed, USER_PASSWORD)).session).toMatchObject({
      userId: 'JDoe',
      attributes: { mail: ['jane@example.org'] },
    });
  await domain.addUser('pc$', { objectClass: 'computer', userAccountControl: '4096' });
  expect((await tryPassword(site, 'pc$', USER_PASSWORD)).status).toBe(401);
});

test('a new account with a reused name inherits neither the old session nor the old NameID', async () => {
  const dn = await domain.addUser('jsmith');
  const old = await loggedIn('jsmith');
  await domain.set(dn, {
    sAMAccountName: 'jsmith-old',
    userPrincipalName: 'jsmith-old@example.test',
    userAccountControl: '514',
  });
  await domain.admin.modifyDN(dn, 'CN=jsmith-old');
  await domain.addUser('jsmith');
  expect(await old.hasSingleSignOn()).toBe(false);
  expect(statusOf((await query(site, queryingSp, 'AttributeQuery', 'jsmith')()).body)).toContain('UnknownPrincipal');
  expect(await (await loggedIn('jsmith')).hasSingleSignOn()).toBe(true);
});

test('with objectGUID as the user ID, a session survives a rename', async () => {
  const guidSite = await siteWithAd({ userIdAttribute: 'objectGUID' });
  const dn = await domain.addUser('guid');
  const { xml, hasSingleSignOn } = await loggedIn('guid', guidSite);
  await domain.set(dn, { sAMAccountName: 'renamed' });
  expect([Buffer.from(textIn(xml, 'NameID'), 'base64').length, await hasSingleSignOn()]).toEqual([16, true]);
});

test.each([
  ['expired', { accountExpires: '130000000000000000' }, /account has expired/],
  ['must-change', { pwdLastSet: '0' }, /must be changed/],
  ['disabled', { userAccountControl: '514' }, /is disabled/],
])(
  'an account that is %s gets no more assertions, and the reason is shown only for the correct password',
  async (name, change, reason) => {
    const dn = await domain.addUser(name);
    const { hasSingleSignOn } = await loggedIn(name);
    await domain.set(dn, change);
    expect(await hasSingleSignOn()).toBe(false);
    expect(statusOf((await query(site, queryingSp, 'AttributeQuery', name)()).body)).toContain('UnknownPrincipal');
    const right = await tryPassword(site, name, USER_PASSWORD);
    const wrong = await tryPassword(site, name, 'wrong');
    expect([right.status, right.session, alertIn(right)]).toEqual([403, undefined, expect.stringMatching(reason)]);
    expect([wrong.status, alertIn(wrong)]).toEqual([401, alertIn(await tryPassword(site, 'nobody', 'wrong'))]);
  },
);

test('an account that the domain has locked gets no more assertions, and only the log gives the reason', async () => {
  await domain.set(DOMAIN, { lockoutThreshold: '3' });
  await domain.addUser('locked');
  const { hasSingleSignOn } = await loggedIn('locked');
  for (let at = 0; at < 3; at++) await tryPassword(site, 'locked', 'wrong');
  const session = await hasSingleSignOn();
  const right = await tryPassword(site, 'locked', USER_PASSWORD);
  await domain.set(DOMAIN, { lockoutThreshold: '0' });
  expect([session, right.status, alertIn(right)]).toEqual([false, 401, 'The user name or password is wrong.']);
  await eventually(() => site.lastRefusal.code === 'ACCOUNT_LOCKED');
});

test('wrong passwords for an account’s name, UPN and mail count against one throttle', async () => {
  const strict = await siteWithAd({}, { server: { throttle: { attemptsPerAccount: 3 } } });
  await domain.addUser('target', { mail: 'target@example.org' });
  const aliases = ['target', 'target@example.test', 'target@example.org'];
  for (const alias of aliases) expect((await tryPassword(strict, alias, 'wrong')).status).toBe(401);
  for (const alias of aliases) expect((await tryPassword(strict, alias, USER_PASSWORD)).status).toBe(429);
});

describe('groups', () => {
  beforeAll(async () => {
    const team = await domain.addGroup('team', await domain.addUser('member'));
    const division = await domain.addGroup('division', await domain.addGroup('department', team));
    // These two changes create a membership cycle and a parent of the primary group.
    await domain.admin.modify(
      team,
      new Change({ operation: 'add', modification: new Attribute({ type: 'member', values: [division] }) }),
    );
    await domain.addGroup('everyone', `CN=Domain Users,${USERS_DN}`);
  });
  const ALL = ['Domain Users', 'Users', 'department', 'division', 'everyone', 'team'];

  test.each([
    ['by default', {}, ALL],
    [
      'with activeDirectory off and the search configured explicitly',
      {
        activeDirectory: false,
        searchFilter: '(sAMAccountName={username})',
        userIdAttribute: 'sAMAccountName',
        groups: {},
      },
      ALL,
    ],
    ['within a searchBase', { groups: { searchBase: USERS_DN } }, ALL.filter((name) => name !== 'Users')],
    ['unless nested is false', { groups: { nested: false } }, ['team']],
  ])('include the nested groups and the primary group %s', async (_, more, expected) => {
    expect(await groupsOf('member', await siteWithAd(more))).toEqual(expected);
  });

  test('are all found for a user who has more groups than fit in one search filter', async () => {
    const dn = await domain.addUser('busy');
    let last;
    for (let at = 0; at < 150; at++) last = await domain.addGroup(`many ${at}`, dn);
    await domain.addGroup('above', last);
    const groups = await groupsOf('busy');
    expect([groups.filter((name) => name.startsWith('many')).length, groups.includes('above')]).toEqual([150, true]);
  });
});

test('a different DOMAIN\\ prefix does not reset the throttle, even for an account that does not exist', async () => {
  const strict = await siteWithAd({}, { server: { throttle: { attemptsPerAccount: 2 } } });
  const statuses = [];
  for (const prefix of ['a', 'b', 'c']) statuses.push((await tryPassword(strict, `${prefix}\\nobody`, 'wrong')).status);
  expect(statuses).toEqual([401, 401, 429]);
});

test('a nested group is found through a group outside searchBase, and through the primary group', async () => {
  const dn = await domain.addUser('layout');
  const apps = `OU=Apps,${DOMAIN}`;
  await domain.admin.add(apps, { objectClass: 'organizationalUnit' });
  const members = {
    direct: dn,
    viaTeam: await domain.addGroup('layout team', dn),
    viaPrimary: `CN=Domain Users,${USERS_DN}`,
  };
  for (const [name, member] of Object.entries(members))
    await domain.admin.add(`CN=${name},${apps}`, { objectClass: 'group', member });
  for (const more of [{}, { searchFilter: '(&(objectClass=group)(member={dn}))', nested: true }]) {
    const targetSite = await siteWithAd({ groups: { searchBase: apps, ...more } });
    expect(await groupsOf('layout', targetSite)).toEqual(['direct', 'viaPrimary', 'viaTeam']);
  }
});

test('a passkey still works after a rename, and is refused once the account is disabled', async () => {
  const passkeySite = await siteWithAd(
    {},
    { idp: { secondFactor: { secret: FACTOR_SECRET } }, server: { store: { directory: 'store' } } },
  );
  const dn = await domain.addUser('maiden');
  const { passkey } = await userWithPasskey(passkeySite, { username: 'maiden', password: USER_PASSWORD });
  const logIn = async (agent = passkeySite.agent()) => passkey.use(agent, await visit(passkeySite, agent, queryingSp));
  await domain.set(dn, { sAMAccountName: 'married' });
  expect(textIn((await logIn()).message.xml, 'NameID')).toBe('married');
  await domain.set(dn, { userAccountControl: '514' });
  expect((await logIn()).status).toBe(401);
});

test('a UPN logs in its own account, even when another account has it as its mail address', async () => {
  await domain.addUser('owner');
  await domain.addUser('shared-mailbox', { mail: 'owner@example.test' });
  expect((await tryPassword(site, 'owner@example.test', USER_PASSWORD)).session.userId).toBe('owner');
});

test.each([
  '(&(sAMAccountName={username})(!(userAccountControl:1.2.840.113556.1.4.803:=2)))',
  '(&(objectClass=user)(anr={username}))',
])('single sign-on works with the search filter %s', async (searchFilter) => {
  expect(await (await loggedIn('signet', await siteWithAd({ searchFilter }))).hasSingleSignOn()).toBe(true);
});

test('a password reset in the domain ends the user’s sessions', async () => {
  const dn = await domain.addUser('reset');
  const { hasSingleSignOn } = await loggedIn('reset');
  expect(await hasSingleSignOn()).toBe(true);
  await domain.set(dn, { unicodePwd: Buffer.from('"An0ther-pass-test"', 'utf16le') });
  expect(await hasSingleSignOn()).toBe(false);
});

describe('groups.securityOnly', () => {
  let dn;
  beforeAll(async () => {
    dn = await domain.addUser('mailed');
    const list = `CN=aws-123456789012-Admin,${USERS_DN}`;
    await domain.admin.add(list, { objectClass: 'group', groupType: '2', member: dn });
    await domain.addGroup('behind the list', list);
    await domain.addGroup('above the team', await domain.addGroup('secure team', dn));
  });

  test.each([
    ['from memberOf', {}],
    ['from a search', { searchBase: DOMAIN }],
  ])('%s gives as many groups as tokenGroups, and none through a distribution list', async (_, more) => {
    const groups = await groupsOf('mailed', await siteWithAd({ groups: { securityOnly: true, ...more } }));
    const [entry] = (await domain.admin.search(dn, { scope: 'base', attributes: ['tokenGroups'] })).searchEntries;
    expect(groups).toEqual(expect.arrayContaining(['Domain Users', 'above the team', 'secure team']));
    expect(groups).not.toContain('aws-123456789012-Admin');
    expect(groups).not.toContain('behind the list');
    expect(groups).toHaveLength(entry.tokenGroups.length);
  });

  test('is off by default, and check warns until it is set explicitly', async () => {
    expect(await groupsOf('mailed')).toEqual(expect.arrayContaining(['aws-123456789012-Admin', 'behind the list']));
    const warns = async (targetSite) => (await targetSite.command('check')).stdout.includes('DISTRIBUTION_LISTS_COUNT');
    expect({
      unstated: await warns(site),
      stated: await warns(await siteWithAd({ groups: { securityOnly: false } })),
    }).toEqual({ unstated: true, stated: false });
  });
});
