import { beforeAll, describe, expect, test } from 'vitest';
import { responseFor } from '../support/flows.js';
import type { Site } from '../support/site.js';
import { statusOf } from '../support/xml.js';
import { query, valuesIn } from './tools/requests.js';
import { startRangingDirectory } from './tools/ranging-directory.js';
import { queryingSp, directorySite, GROUPS, PEOPLE, person, startSlapd, tryPassword } from './tools/slapd.js';

const ALICE = `uid=alice,${PEOPLE}`;
const ODD = { name: 'o(d)d*\\$& {dn}', dn: `cn=Odd\\, (really)*,${PEOPLE}` };
const active = (uid: string, password: string, more = {}) => person(uid, password, { employeeType: 'active', ...more });
const group = (cn: string, ...member: string[]) => ({
  dn: `cn=${cn.replace(',', '\\,')},${GROUPS}`,
  objectClass: 'groupOfNames',
  cn,
  member,
});

let directory: Awaited<ReturnType<typeof startSlapd>>, site: Site;

beforeAll(async () => {
  directory = await startSlapd();
  await directory.add(
    active('McBob', 'pässwörd 密码 '),
    active(ODD.name, 'odd', { dn: ODD.dn, cn: 'Odd, (really)*' }),
    active('twin1', 'twins', { mail: 'twins@example.org' }),
    active('twin2', 'twins', { mail: 'twins@example.org' }),
    person('retired', 'retired'),
    group('staff', ALICE, ODD.dn),
    group('R&D, Zürich', ALICE),
    { dn: `cn=shell,${GROUPS}`, objectClass: 'posixGroup', cn: 'shell', gidNumber: '1', memberUid: 'McBob' },
  );
  const source = {
    url: directory.url,
    searchFilter: '(&(employeeType=active)(|(uid={username})(mail={username})))',
    attributes: { email: 'MAIL', displayName: 'cn', phone: 'telephoneNumber' },
  };
  const attributes = ['email', 'displayName', 'phone', 'sn'].map((name) => ({ name }));
  site = await directorySite(source, { template: { attributes } });
});

describe('search and bind', () => {
  test('logs a user in, with the mapped attributes and no others', async () => {
    const { session } = await tryPassword(site, 'alice', 'wonderland');
    expect(session.userId).toBe('alice');
    expect(session.attributes).toEqual({
      email: ['alice@example.org', 'a@example.org'],
      displayName: ['Alice Éxample 例'],
    });
  });

  test.each([
    ['mcbob', 'pässwörd 密码 ', 'McBob'],
    ['MCBOB', 'pässwörd 密码 ', 'McBob'],
    [' Alice ', 'wonderland', 'alice'],
    ['A@Example.org', 'wonderland', 'alice'],
    [ODD.name, 'odd', ODD.name],
  ])('the typed name %j gives the user ID as the directory spells it', async (typed, password, id) => {
    expect((await tryPassword(site, typed, password)).session).toMatchObject({ nameId: id, userId: id });
  });

  test.each([
    ['a wrong password', 'alice', 'Wonderland'],
    ['an unknown user', 'nobody', 'wonderland'],
    ['a user outside the filter', 'retired', 'retired'],
    ['a name that two users share', 'twins@example.org', 'twins'],
    ['a wildcard', 'ali*', 'wonderland'],
    ['an LDAP filter fragment', 'nobody)(uid=alice', 'wonderland'],
    ['an escape sequence', '\\61lice', 'wonderland'],
    ['an open parenthesis', 'alice(', 'wonderland'],
    ['a NUL in the name', 'alice\0x', 'wonderland'],
    ['a NUL as the password', 'alice', '\0'],
  ])('%s is refused as wrong credentials', async (_, name, password) => {
    expect(await tryPassword(site, name, password)).toMatchObject({ status: 401, session: undefined });
  });

  test('an empty password is refused, though the directory would bind with it', async () => {
    expect(await directory.whoAmI(ALICE, '')).toBe('anonymous\n');
    expect(await tryPassword(site, 'alice', '')).toMatchObject({ status: 401, session: undefined });
  });
});

describe('groups', () => {
  const groupsOf = async (targetSite: Site, name: string, password: string) =>
    (await tryPassword(targetSite, name, password)).session.attributes.groups?.toSorted();

  test.each([
    ['a search', { searchBase: GROUPS }],
    ['memberOf', {}],
  ])('are read from %s', async (_, groups) => {
    const withGroups = await directorySite({ url: directory.url, groups });
    expect(await groupsOf(withGroups, 'alice', 'wonderland')).toEqual(['R&D, Zürich', 'staff']);
    expect(await groupsOf(withGroups, ODD.name, 'odd')).toEqual(['staff']);
    expect(await groupsOf(withGroups, 'twin1', 'twins')).toBeUndefined();
  });

  test('nested groups are included only when nested is true', async () => {
    await directory.add(
      active('nested', 'secret'),
      group('inner', `uid=nested,${PEOPLE}`),
      group('outer', `cn=inner,${GROUPS}`),
    );
    const withGroups = (nested) => directorySite({ url: directory.url, groups: { searchBase: GROUPS, nested } });
    expect(await groupsOf(await withGroups(undefined), 'nested', 'secret')).toEqual(['inner']);
    expect(await groupsOf(await withGroups(true), 'nested', 'secret')).toEqual(['inner', 'outer']);
  });

  test('all groups are found beyond OpenLDAP’s size limit of 500', async () => {
    const names = Array.from({ length: 1100 }, (_, at) => `many ${at}`);
    await directory.add(active('busy', 'secret'), ...names.map((name) => group(name, `uid=busy,${PEOPLE}`)));
    const withGroups = await directorySite({ url: directory.url, groups: { searchBase: GROUPS } });
    expect(await groupsOf(withGroups, 'busy', 'secret')).toEqual(names.toSorted());
  });

  test.each([1501, 3000, 3001])(
    'all %i groups are read from a ranged memberOf, and the login fails if a range is missing',
    async (count) => {
      const names = Array.from({ length: count }, (_, at) => `ranged ${at}`);
      const ranging = async (givesRest) =>
        directorySite({
          url: await startRangingDirectory(
            names.map((name) => `CN=${name},${GROUPS}`),
            givesRest,
          ),
          groups: {},
        });
      expect(await groupsOf(await ranging(true), 'alice', 'any')).toEqual(names.toSorted());
      const refused = await tryPassword(await ranging(false), 'alice', 'any');
      expect([refused.status, refused.cause.msg]).toEqual([
        503,
        expect.stringContaining('only the first 1500 values of memberOf'),
      ]);
    },
  );

  test('are read from a search by user name, as the directory spells it', async () => {
    const groups = { searchBase: GROUPS, searchFilter: '(memberUid={username})' };
    const withGroups = await directorySite({ url: directory.url, groups });
    expect(await groupsOf(withGroups, 'mcbob', 'pässwörd 密码 ')).toEqual(['shell']);
  });
});

describe('changes in the directory', () => {
  async function logInNewUser(username: string) {
    const entry = active(username, 'secret', { mail: `${username}@example.org` });
    await directory.add(entry);
    const agent = site.agent();
    await responseFor(site, queryingSp, agent, { credentials: { username, password: 'secret' } });
    return { dn: entry.dn, agent, ask: async () => (await query(site, queryingSp, 'AttributeQuery', username)()).body };
  }

  test('an attribute query returns the current values', async () => {
    const { dn, ask } = await logInNewUser('dora');
    expect(valuesIn(await ask())).toEqual(['dora@example.org', 'dora']);
    await directory.replace(dn, 'mail', 'moved@example.org');
    expect(valuesIn(await ask())).toEqual(['moved@example.org', 'dora']);
  });

  test('an entry that is recreated under the same name is treated as a different user', async () => {
    const { dn, agent, ask } = await logInNewUser('reused');
    await directory.remove(dn);
    await directory.add(active('reused', 'another'));
    expect((await agent.open(`${site.sp}/login`)).asksForPassword).toBe(true);
    expect(statusOf(await ask())).toContain('UnknownPrincipal');
  });

  test.each([
    ['removed', (dn: string) => directory.remove(dn)],
    ['disabled', (dn: string) => directory.replace(dn, 'employeeType', 'left')],
  ])('a %s user loses single sign-on, password login and attribute queries', async (name, change) => {
    const { dn, agent, ask } = await logInNewUser(name);
    expect((await agent.open(`${site.sp}/login`)).body).toContain(`${name}@example.org`);
    await change(dn);
    expect((await agent.open(`${site.sp}/login`)).asksForPassword).toBe(true);
    expect(await tryPassword(site, name, 'secret')).toMatchObject({ status: 401, session: undefined });
    expect(statusOf(await ask())).toContain('UnknownPrincipal');
  });
});
