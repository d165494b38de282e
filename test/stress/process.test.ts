import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { MAIN, mustRun } from '../support/command.js';
import { atEnd } from '../support/files.js';
import { eventually } from '../support/net.js';
import { idpAndSp, Site } from '../support/site.js';

/** The built command, with its standard output going wherever the test says. */
async function serveTo(stdout: 'pipe' | number) {
  const site = await Site.create(idpAndSp(), { server: { admin: {} } });
  const child = spawn(process.execPath, [MAIN, 'serve', '--config', site.folder.root], {
    stdio: ['ignore', stdout, 'pipe'],
  });
  atEnd(() => child.kill('SIGKILL'));
  await eventually(() => site.agent().get(`${site.url}/readyz`));
  const metric = async (name) =>
    Number(new RegExp(`^${name} (.*)`, 'm').exec((await site.agent().get(`${site.adminUrl}/metrics`)).body)[1]);
  /** Each of these is refused, with a line of about 2 kB. */
  const fillLog = async (lines: number) => {
    const refuse = () =>
      fetch(`http://127.0.0.1:${site.port}/saml-sp/login?idp=${'x'.repeat(1500)}`).then((reply) => reply.text());
    for (let at = 0; at < lines; at += 20) await Promise.all(Array.from({ length: 20 }, refuse));
  };
  const logsIn = async () => (await site.agent().logIn(`${site.sp}/login`)).body.includes('<h1>Logged in');
  return { child, metric, fillLog, logsIn };
}

test('with a stalled log reader it keeps serving, and later says how many lines it dropped', async () => {
  const { child, metric, fillLog, logsIn } = await serveTo('pipe');
  await fillLog(3000);
  expect(await logsIn()).toBe(true);
  const dropped = await metric('signet_log_dropped_lines_total');
  expect(dropped).toBeGreaterThan(0);
  expect(await metric('signet_log_waiting_bytes')).toBeLessThanOrEqual(4 * 2 ** 20);

  const output = text(child.stdout);
  await eventually(async () => (await metric('signet_log_waiting_bytes')) === 0);
  child.kill();
  const lines = (await output)
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines.filter(({ code }) => code === 'LOG_LINES_DROPPED')).toMatchObject([{ dropped }]);
  expect(lines.filter(({ event }) => event === 'refusal' || event === 'login').length + dropped).toBe(3002);
});

test.each([
  ['a stalled reader', () => 'pipe' as const],
  ['a full disk', () => openSync('/dev/full', 'w')],
])('with %s for its log, logins work, and SIGTERM ends it with a count of what was lost', async (_, output) => {
  const { child, fillLog, logsIn } = await serveTo(output());
  await fillLog(400);
  expect(await logsIn()).toBe(true);
  child.kill();
  const [[status], stderr] = await Promise.all([once(child, 'exit'), text(child.stderr)]);
  expect([status, stderr]).toEqual([0, expect.stringMatching(/^LOG_LINES_DROPPED: \d+ log lines/)]);
});

test('SIGHUP during the start does not end it', async () => {
  const site = await Site.create(idpAndSp());
  const path = site.folder.path('users/users.json');
  const users = site.folder.read('users/users.json');
  rmSync(path);
  await mustRun('mkfifo', [path]);
  const child = spawn(process.execPath, [MAIN, 'serve', '--config', site.folder.root], { stdio: 'ignore' });
  atEnd(() => child.kill('SIGKILL'));
  // This opens only once Signet is reading its configuration, which then waits for it.
  const fifo = await open(path, 'w');
  child.kill('SIGHUP');
  rmSync(path);
  site.folder.write('users/users.json', users);
  await fifo.writeFile(users).finally(() => fifo.close());
  expect((await eventually(() => site.agent().get(`${site.url}/readyz`), 10)).status).toBe(200);
});
