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

/** Starts `signet serve` with its standard output sent to a pipe or a file descriptor. */
async function serveTo(stdout: 'pipe' | number) {
  const site = await Site.create(idpAndSp(), { server: { admin: {} } });
  const child = spawn(process.execPath, [MAIN, 'serve', '--config', site.folder.root], {
    stdio: ['ignore', stdout, 'pipe'],
  });
  atEnd(() => child.kill('SIGKILL'));
  await eventually(() => site.agent().get(`${site.url}/readyz`));
  const metric = async (name) =>
    Number(new RegExp(`^${name} (.*)`, 'm').exec((await site.agent().get(`${site.adminUrl}/metrics`)).body)[1]);
  /** Sends requests that are rejected, each of which logs a line of about 2 kB. */
  const fillLog = async (lines: number) => {
    const sendRejectedRequest = () =>
      fetch(`http://127.0.0.1:${site.port}/saml-sp/login?idp=${'x'.repeat(1500)}`).then((reply) => reply.text());
    for (let at = 0; at < lines; at += 20) await Promise.all(Array.from({ length: 20 }, sendRejectedRequest));
  };
  const logsIn = async () => (await site.agent().logIn(`${site.sp}/login`)).body.includes('<h1>Logged in');
  return { child, metric, fillLog, logsIn };
}

test('with a stalled log reader, the server keeps serving and later logs how many lines it dropped', async () => {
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
])(
  'with %s for the log, logins work, and on SIGTERM the server exits and reports the dropped lines',
  async (_, output) => {
    const { child, fillLog, logsIn } = await serveTo(output());
    await fillLog(400);
    expect(await logsIn()).toBe(true);
    child.kill();
    const [[status], stderr] = await Promise.all([once(child, 'exit'), text(child.stderr)]);
    expect([status, stderr]).toEqual([0, expect.stringMatching(/^LOG_LINES_DROPPED: \d+ log lines/)]);
  },
);

test('SIGHUP during startup does not terminate the server', async () => {
  const site = await Site.create(idpAndSp());
  const path = site.folder.path('users/users.json');
  const users = site.folder.read('users/users.json');
  rmSync(path);
  await mustRun('mkfifo', [path]);
  const child = spawn(process.execPath, [MAIN, 'serve', '--config', site.folder.root], { stdio: 'ignore' });
  atEnd(() => child.kill('SIGKILL'));
  // Opening the FIFO blocks until Signet reads its configuration. Signet then blocks until the FIFO is written.
  const fifo = await open(path, 'w');
  child.kill('SIGHUP');
  rmSync(path);
  site.folder.write('users/users.json', users);
  await fifo.writeFile(users).finally(() => fifo.close());
  expect((await eventually(() => site.agent().get(`${site.url}/readyz`), 10)).status).toBe(200);
});
