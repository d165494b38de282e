import { expect, test } from 'vitest';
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
