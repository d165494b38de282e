import { test } from 'vitest';
import { runAccountLives } from '../support/account-model.js';
import { signet } from '../support/command.js';
import { factorSite } from '../support/factors.js';

test(
  'after each random operation on a file user, only valid sessions get an assertion, and the audit log matches',
  { timeout: 300_000 },
  async () => {
    const site = await (
      await factorSite({}, { server: { throttle: { attemptsPerAccount: 1000, attemptsPerAddress: 1000 } } })
    ).spawn();
    const edit =
      (verb) =>
      (name, input = '') =>
        site.afterReload(() => signet(['user', verb, name, '--file', site.folder.path('users/users.json')], { input }));
    await runAccountLives(
      site,
      { add: edit('add'), remove: edit('remove'), setPassword: edit('password') },
      { lives: 3, steps: 40 },
    );
  },
);
