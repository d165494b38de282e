import { type Command, Option } from 'commander';
import type { FactorOptions } from '../users/factors.js';
import type { UserOptions } from '../users/file.js';
import type { UnlockOptions } from '../users/passwords.js';
import { configOption, jsonOption, repeatable, wholeNumber } from './options.js';

const fileOption = (): Option =>
  new Option('--file <F>', 'the users file (default: config/users/users.json, if it exists)');

const configForSessionsOption = (): Option =>
  new Option(
    '--config <DIR>',
    'the configuration folder, needed to end the user’s sessions when a password is replaced (default: the parent of the users file’s folder)',
  );

// Each action imports its code on demand, so that a command does not load the code of the others.
export function addUserCommands(program: Command): void {
  const user = program.command('user').description('manage a users file, and second factors');

  user
    .command('add')
    .description(
      'add or replace a user; the password comes from a prompt or standard input, and on a terminal it asks before replacing',
    )
    .argument('<NAME>', 'the user name')
    .addOption(fileOption())
    .addOption(configForSessionsOption())
    .addOption(repeatable('--attribute <NAME=VALUE>', 'an attribute value; may be repeated'))
    .action(async (name: string, options: UserOptions) => (await import('../users/file.js')).addUser(name, options));

  user
    .command('list')
    .description('list the users, with their attributes')
    .addOption(fileOption())
    .addOption(jsonOption())
    .action(async (options: UserOptions) => (await import('../users/file.js')).listUsers(options));

  user
    .command('remove')
    .description('remove a user')
    .argument('<NAME>', 'the user name')
    .addOption(fileOption())
    .action(async (name: string, options: UserOptions) => (await import('../users/file.js')).removeUser(name, options));

  user
    .command('password')
    .description('change only the password, from a prompt or standard input, and end the user’s sessions')
    .argument('<NAME>', 'the user name')
    .addOption(fileOption())
    .addOption(configForSessionsOption())
    .action(async (name: string, options: UserOptions) =>
      (await import('../users/file.js')).setPassword(name, options),
    );

  user
    .command('set')
    .description('change the named attributes, and keep the rest')
    .argument('<NAME>', 'the user name')
    .addOption(fileOption())
    .addOption(
      repeatable(
        '--attribute <NAME=VALUE>',
        'a value that replaces all of the attribute’s old values; may be repeated',
      ),
    )
    .addOption(repeatable('--unset <NAME>', 'an attribute to remove'))
    .action(async (name: string, options: UserOptions) =>
      (await import('../users/file.js')).setAttributes(name, options),
    );

  user
    .command('add-ids')
    .description(
      'give an immutable id to each user who has none, so that editing the file cannot lose their second factors',
    )
    .addOption(fileOption())
    .action(async (options: UserOptions) => (await import('../users/file.js')).addIds(options));

  user
    .command('unlock')
    .description('unlock a user by clearing the counts of wrong passwords')
    .argument('<NAME>', 'the user ID')
    .addOption(configOption())
    .option('--endpoint <KEY>', 'only at this IdP')
    .action(async (name: string, options: UnlockOptions) =>
      (await import('../users/passwords.js')).unlockUser(name, options),
    );

  /** Adds a command for second factors. Both such commands take --hours, because both can print an enrolment link. */
  const factorCommand = (name: string, description: string): Command =>
    user
      .command(name)
      .description(description)
      .argument('<NAME>', 'the ID of a file or LDAP user')
      .addOption(configOption())
      .option('--endpoint <KEY>', 'the IdP to use, if several have a different user with this name')
      .option('--hours <N>', 'how long an enrolment link lasts', wholeNumber(720), 72);

  factorCommand('invite', 'print a one-time link with which a user adds their first second factor').action(
    async (name: string, options: FactorOptions) => (await import('../users/factors.js')).inviteUser(name, options),
  );

  factorCommand('reset-factors', 'remove a user’s second factors, and end their sessions').action(
    async (name: string, options: FactorOptions) => (await import('../users/factors.js')).resetFactors(name, options),
  );
}
