import { beforeAll, expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import { idpAndSp, Site } from '../support/site.js';

/** Each producer reads the password from standard input, and prints a hash. */
const php = (options: string) => ['php', '-r', `echo password_hash(stream_get_contents(STDIN), ${options});`];
const slappasswd = (...options: string[]) => [
  'sh',
  '-c',
  'cat | /usr/sbin/slappasswd -T /dev/stdin "$@"',
  '-',
  ...options,
];
const python = (digest: string, length: number) => [
  '/usr/bin/python3',
  '-c',
  `import base64, hashlib, os, sys
salt = os.urandom(16)
key = hashlib.pbkdf2_hmac('${digest}', sys.stdin.buffer.read(), salt, 2750, ${length})
print('$pbkdf2-${digest}$i=2750', *(base64.b64encode(part).decode() for part in (salt, key)), sep='$')`,
];

const PRODUCERS = {
  'PHP’s bcrypt': php('PASSWORD_BCRYPT, ["cost" => 6]'),
  'PHP’s Argon2id': php('PASSWORD_ARGON2ID, ["memory_cost" => 4099, "time_cost" => 3, "threads" => 4]'),
  'htpasswd’s bcrypt': ['htpasswd', '-niB', ''],
  'slappasswd’s SSHA': slappasswd('-h', '{SSHA}'),
  'hashlib’s PBKDF2 with SHA-1': python('sha1', 64),
  'hashlib’s PBKDF2 with SHA-256': python('sha256', 32),
  'hashlib’s PBKDF2 with SHA-512': python('sha512', 64),
};
const PASSWORDS = ['secret', ' pä\u0308ss 密码 🔑 ', 'x'.repeat(72), `${'y'.repeat(71)}ä and more`];

let site;
beforeAll(async () => {
  const users = [];
  for (const [producer, [program, ...args]] of Object.entries(PRODUCERS)) {
    for (const [index, input] of PASSWORDS.entries()) {
      const { stdout } = await mustRun(program, args, { input });
      users.push({ name: `${producer} ${index}`, passwordHash: stdout.trim().replace(/^:/, '') });
    }
  }
  site = await (await Site.create(idpAndSp(), { files: { 'users/users.json': { users } } })).spawn();
});

test.each(Object.keys(PRODUCERS))('%s accepts the right password, and refuses a wrong one', async (producer) => {
  for (const [index, password] of PASSWORDS.entries()) {
    const statusWith = async (typed: string) =>
      (await site.agent().logIn(`${site.sp}/login`, { username: `${producer} ${index}`, password: typed })).status;
    expect({ password, right: await statusWith(password), wrong: await statusWith(`z${password.slice(1)}`) }).toEqual({
      password,
      right: 200,
      wrong: 401,
    });
  }
});

test('the server stops cleanly while it has idle workers', async () => {
  expect(await site.stop()).toBe(0);
});
