import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MAIN, run } from '../support/command.js';
import { Folder } from '../support/files.js';
import { idpAndSp, Site } from '../support/site.js';

/** Runs the command as PID 1 of a new PID namespace, as a container does. */
const IN_CONTAINER = ['--map-root-user', '--pid', '--kill-child', process.execPath, MAIN];

test('a second container with the same process ID is refused the store with the cause, and the suggested fix works', async () => {
  const site = await Site.create(idpAndSp(), { server: { store: { directory: new Folder().path('store') } } });
  await site.spawn({ command: ['unshare', ...IN_CONTAINER] });
  const config = ['--config', site.folder.root];

  const refused = await Promise.all(
    [['serve'], ['session', 'list']].map((words) => run('unshare', [...IN_CONTAINER, ...words, ...config])),
  );
  for (const { status, stdout, stderr } of refused) {
    const output = (stdout + stderr).replace(/\s+/g, ' ');
    expect({ status, output }).toEqual({ status: 1, output: expect.stringMatching(/process ID 1\b.*PID namespace/) });
    expect(output).not.toMatch(/free space|TypeError/);
  }
  expect((await site.agent().logIn(`${site.sp}/login`)).status).toBe(200);

  // nsenter joins the server's PID namespace, as docker exec or a shared PID namespace does.
  const { pid } = site.process.child;
  const server = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();
  const enter = ['--target', server, '--user', '--preserve-credentials', '--pid', process.execPath, MAIN];
  expect(await run('nsenter', [...enter, 'session', 'list', ...config])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('alice'),
  });
});
