import { expect, test } from 'vitest';
import { MAIN, run } from '../support/command.js';
import { sessionOf } from '../support/flows.js';
import { pair, Site } from '../support/site.js';

/** As a container does, this runs the command as process 1 of a PID namespace of its own. */
const AS_PROCESS_1 = ['--map-root-user', '--pid', '--kill-child', process.execPath, MAIN];

test('a second container on one embedded store is told the real cause, and the first goes on', async () => {
  const site = await Site.create(pair(), { server: { store: { directory: 'state' } } });
  await site.spawn({ command: ['unshare', ...AS_PROCESS_1] });
  const agent = site.agent();
  await agent.logIn(`${site.sp}/login`);
  const { status, stderr } = await run('unshare', [...AS_PROCESS_1, 'serve', '--config', site.folder.root]);
  expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringMatching(/process ID 1,[^]*docker exec/) });
  expect(stderr).not.toContain('free space');
  const later = site.agent();
  await later.logIn(`${site.sp}/login`);
  expect([await sessionOf(agent, site.sp), await sessionOf(later, site.sp)]).toMatchObject([
    { userId: 'alice' },
    { userId: 'alice' },
  ]);
  await site.stop('SIGKILL');
});
