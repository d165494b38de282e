import { describe, expect, test } from 'vitest';
import { signet } from '../../support/command.js';
import { eventually } from '../../support/net.js';
import { idpAndSp, Site, user } from '../../support/site.js';

const TEXT = `{ "users": [
  // She runs the wiki.
  ${JSON.stringify(user('alice', 'wonderland', { mail: 'alice@example.org', groups: ['staff'] }))}, // since 2020
  ${JSON.stringify(user('bob', 'builder'))} // a guest
] }`;

async function siteWithUsers() {
  const site = await Site.create(idpAndSp(), { files: { 'users/users.json': TEXT } });
  const command = (line, input = '') =>
    signet(['user', ...line.split(' '), '--file', site.folder.path('users/users.json')], { input });
  const users = async () =>
    Object.fromEntries((await command('list --json')).json().users.map(({ name, attributes }) => [name, attributes]));
  return { site, command, users, comments: () => site.folder.read('users/users.json').match(/\/\/ .*/g) };
}

test('user password keeps the user’s attributes and the file’s comments, and ends existing sessions', async () => {
  const { site, command, users, comments } = await siteWithUsers();
  const before = await users();
  const agent = (await site.spawn()).agent();
  await agent.logIn(`${site.idp}/login`);
  await command('password alice', 'new one\n');
  await eventually(() => site.logs.some(({ event }) => event === 'reload'));
  expect((await site.agent().logIn(`${site.sp}/login`)).status).toBe(401);
  expect((await site.agent().logIn(`${site.sp}/login`, { password: 'new one' })).body).toContain('alice@example.org');
  expect((await agent.open(`${site.sp}/login`)).asksForPassword).toBe(true);
  expect([await users(), comments().length]).toEqual([before, 3]);
});

test('user set changes only the attributes that it names', async () => {
  const { command, users } = await siteWithUsers();
  await command('set alice --attribute groups=a --attribute groups=b=c --attribute __proto__=x');
  await command('set bob --attribute mail=bob@example.org');
  expect(JSON.stringify(await users())).toBe(
    '{"alice":{"__proto__":["x"],"mail":["alice@example.org"],"groups":["a","b=c"]},"bob":{"mail":["bob@example.org"]}}',
  );
  await command('set alice --unset mail --unset __proto__');
  expect((await users()).alice).toEqual({ groups: ['a', 'b=c'] });
});

test.each([
  ['alice', 'bob'],
  ['bob', 'alice'],
])('removing %s leaves %s, and every comment', async (gone, left) => {
  const { command, users, comments } = await siteWithUsers();
  await command(`remove ${gone}`);
  expect([Object.keys(await users()), comments().length]).toEqual([[left], 3]);
});

test('user add lists the attributes of the user that it replaced', async () => {
  const { stdout } = await (await siteWithUsers()).command('add alice', 'other');
  expect(stdout).toMatch(/Replaced alice[^]*mail: "alice@example.org"\n {2}groups: "staff"[^]*signet user password/);
});

test.each([
  ['remove alicia', 1, 'has no user "alicia"'],
  ['password Alice', 1, 'Did you mean "alice"?'],
  ['password alice', 2, 'not empty'],
  ['set alice', 2, 'Give --attribute'],
  ['set alice --unset phone', 2, 'no attribute "phone"'],
])('user %s fails and changes nothing', async (line, status, message) => {
  const { site, command } = await siteWithUsers();
  expect(await command(line)).toMatchObject({ status, stderr: expect.stringContaining(message) });
  expect(site.folder.read('users/users.json')).toBe(TEXT);
});

describe('check warns of white space or an invisible character around', () => {
  const warningsFor = async (users) => {
    const site = await Site.create(idpAndSp(), { files: { 'users/users.json': { users } } });
    const { status, json } = await site.command('check --json');
    expect(status).toBe(0);
    return json().warnings.filter(({ file }) => file?.endsWith('users/users.json'));
  };

  test.each([
    [
      'a mail address',
      { attributes: { mail: 'ann@example.org ' } },
      'attributes.mail',
      'ends with white space (U+0020)',
    ],
    ['one of several values', { attributes: { groups: ['a b', '\u00a0c'] } }, 'attributes.groups', 'starts with white'],
    ['an attribute’s name', { attributes: { 'mail ': 'a' } }, 'attributes.mail ', 'The attribute name "mail "'],
    ['an id', { id: '7\t' }, 'id', 'U+0009'],
    ['a name', { name: 'ann\u200b' }, 'name', 'an invisible character (U+200B)'],
  ])('%s', async (_, fields, property, message) => {
    expect(await warningsFor([{ ...user('ann', 'x'), ...fields }])).toMatchObject([
      { property: `users[0].${property}`, message: expect.stringContaining(message) },
    ]);
  });

  test('the values of many users, and lists only twenty', async () => {
    const entry = user('', 'x', { mail: 'a ' });
    const warnings = await warningsFor(Array.from({ length: 30 }, (_, at) => ({ ...entry, name: `user${at}` })));
    expect(warnings).toHaveLength(21);
    expect(warnings.at(-1).message).toContain('30 values');
  });
});

test('user set warns of white space around a value, and keeps it', async () => {
  const { command, users } = await siteWithUsers();
  expect((await command('set bob --attribute mail=bob@example.org\t')).stderr).toContain('ends with white space');
  expect((await users()).bob).toEqual({ mail: ['bob@example.org\t'] });
});
