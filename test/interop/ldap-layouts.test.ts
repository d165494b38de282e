import { connect, createServer } from 'node:net';
import { beforeAll, expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import { atEnd, Folder } from '../support/files.js';
import { freePort } from '../support/net.js';
import { Daemon } from './tools/daemon.js';
import { directorySite, tryPassword } from './tools/slapd.js';

const PASSWORD = 'a password';
const person = (uid, more) =>
  `dn: uid=${uid},o=ex\nobjectClass: inetOrgPerson\nobjectClass: extensibleObject\nuid: ${uid}\ncn: x\nsn: x\nuserPassword: ${PASSWORD}\n${more}\n`;
const group = (cn, member) => `dn: cn=${cn},o=ex\nobjectClass: groupOfNames\ncn: ${cn}\nmember: ${member},o=ex\n`;
let port;

/** Starts a directory that has no DC in its suffix, refuses anonymous binds, and does not enforce nsAccountLock. */
beforeAll(async () => {
  const folder = new Folder();
  port = await freePort();
  const settings = [
    ...['core', 'cosine', 'inetorgperson'].map((name) => `include /etc/ldap/schema/${name}.schema`),
    "attributetype ( 2.16.840.1.113730.3.1.610 NAME 'nsAccountLock' SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 )",
    'modulepath /usr/lib/ldap\nmoduleload back_mdb\nmoduleload memberof\ndisallow bind_anon',
    `database mdb\ndirectory ${folder.root}\nsuffix o=ex\noverlay memberof\n`,
  ];
  const file = folder.write('slapd.conf', settings.join('\n'));
  const entries = [
    'dn: o=ex\nobjectClass: organization\no: ex\n',
    person('member', 'memberOf: cn=inner,o=ex'),
    person('locked', 'nsAccountLock: TRUE'),
    group('inner', 'uid=member'),
    group('outer', 'cn=inner'),
  ];
  await mustRun('/usr/sbin/slapadd', ['-f', file], { input: entries.join('\n') });
  const args = ['-f', file, '-d', 'none', '-h', `ldap://127.0.0.1:${port}`];
  await new Daemon('/usr/sbin/slapd', args, 'slapd starting').start();
});

const anonymous = { searchBase: 'o=ex', bindDn: undefined, bindPassword: undefined };
const siteWith = (more = {}) => directorySite({ url: `ldap://127.0.0.1:${port}`, ...anonymous, ...more });

test('all nested groups are found under a suffix without DC, and without an anonymous bind', async () => {
  const { session } = await tryPassword(await siteWith({ groups: { nested: true } }), 'member', PASSWORD);
  expect(session.attributes.groups).toEqual(['inner', 'outer']);
});

test('a locked account is refused even if the directory accepts the bind', async () => {
  const site = await siteWith();
  const { session, page } = await tryPassword(site, 'locked', PASSWORD);
  expect([session, page.body]).toEqual([undefined, expect.stringContaining('ACCOUNT_UNUSABLE')]);
  expect((await tryPassword(site, 'locked', 'wrong')).status).toBe(401);
});

test('when a replica hangs only on the user’s bind, one login fails and the next succeeds', async () => {
  const broken = await freePort();
  const server = createServer((client) => {
    const onward = connect(port, '127.0.0.1').on('error', () => {});
    onward.pipe(client.on('error', () => {}).on('close', () => onward.destroy()));
    client.on('data', (bytes) => bytes.includes(PASSWORD) || onward.write(bytes));
  }).listen(broken, '127.0.0.1');
  atEnd(() => server.close());
  const site = await siteWith({ url: [broken, port].map((at) => `ldap://127.0.0.1:${at}`), timeoutSeconds: 1 });
  expect((await tryPassword(site, 'member', PASSWORD)).status).toBe(503);
  expect((await tryPassword(site, 'member', PASSWORD)).session).toMatchObject({ userId: 'member' });
});
