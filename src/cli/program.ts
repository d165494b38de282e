import { createRequire } from 'node:module';
import { Command, Option } from 'commander';
import { LEGACY_ALGORITHMS } from '../security/x509/keys.js';
import { addKeyCommands } from './commands/keys.js';
import { configOption, jsonOption, PASSWORDS_HELP, repeatable, wholeNumber } from './commands/options.js';
import { addPeerCommands } from './commands/peers.js';
import { addUserCommands } from './commands/users.js';
import type { SetUpOptions } from './init/set-up.js';
import type { InspectFlags } from './inspect.js';
import type { MigrateOptions } from './migrate/migrate.js';
import type { SessionOptions } from './users/sessions.js';

const require = createRequire(import.meta.url);
const { version } = require('../../package.json') as { version: string };

/**
 * Loads the configuration loader's several hundred modules before a command with a --config option runs. `require`
 * reads files synchronously, which saves a fifth of the start time compared with the command's own `import()`.
 */
function preload(_: Command, command: Command): void {
  if (process.features.require_module && 'config' in command.opts())
    require(command.name() === 'serve' ? './serve.js' : './load.js');
}

// Each command imports its own code on demand, so that it does not load the code of the other commands.
export const program = new Command('signet')
  .description('A SAML 2.0 federation server.')
  .version(version)
  .exitOverride()
  .hook('preAction', preload)
  .showHelpAfterError('Add --help for usage.');

program
  .command('init')
  .description(
    'with --url, write a configuration for real use; otherwise write whichever of the demo’s files are missing',
  )
  .argument('[DIR]', 'where config/ and keystores/ go', '.')
  .option('--url <URL>', 'where browsers and peers reach this server')
  .addOption(
    new Option('--role <ROLE>', 'with --url: the endpoints to write (default: both)').choices(['idp', 'sp', 'both']),
  )
  .option(
    '--port <N>',
    'the port to serve on; the console uses the next port (default: 8080, or the port of a local URL)',
    wholeNumber(65_534),
  )
  .addOption(new Option('--first-run', 'generate the demo’s keys, unless they exist').hideHelp())
  .action(async (directory: string, { url, role, port, firstRun }: Partial<SetUpOptions> & { firstRun?: boolean }) => {
    if (url !== undefined) return (await import('./init/set-up.js')).setUp(directory, { url, role, port });
    if (role) program.error('error: --role needs --url');
    const { initDemo, initFirstRun } = await import('./init/write-demo.js');
    // `npm start` passes the hidden option --first-run, to create the secrets that a fresh clone lacks.
    return firstRun ? initFirstRun(directory) : initDemo(directory, port ?? 8080);
  });

program
  .command('migrate')
  .description('write a configuration that takes the place of an existing IdP or SP, with its entity ID, URLs and keys')
  .argument('<DIR>', 'where config/ and keystores/ go')
  .requiredOption('--metadata <FILE>', 'the old product’s own metadata, as its peers have it')
  .addOption(repeatable('--key <FILE>', 'a private key in PEM; may be repeated, with the signing key first'))
  .addOption(repeatable('--certificate <FILE>', 'the certificate of a --key; may be repeated'))
  .addOption(
    repeatable('--keystore <FILE>', 'a PKCS#12 or JKS file, in place of --key and --certificate; may be repeated'),
  )
  .option('--peers <FILE...>', 'the peers’ metadata files')
  .option('--entity-id <ID>', 'the entity to replace, if the metadata has several')
  .addOption(
    new Option('--role <ROLE>', 'the role to replace, if the entity has both (default: idp)').choices(['idp', 'sp']),
  )
  .option(
    '--port <N>',
    'the port to serve on; the console uses the next port (default: 8080, or the port of a local URL)',
    wholeNumber(65_534),
  )
  .addHelpText(
    'after',
    `${PASSWORDS_HELP}\nThe password of an encrypted --key comes from a prompt, or from SIGNET_PEM_PASSWORD.`,
  )
  .action(async (directory: string, options: MigrateOptions) =>
    (await import('./migrate/migrate.js')).migrate(directory, options),
  );

program
  .command('serve')
  .description('run the server')
  .addOption(configOption())
  .action(async ({ config }: { config: string }) => (await import('./serve.js')).serve(config));

program
  .command('check')
  .description('load the configuration without serving it, and report all errors and warnings')
  .addOption(configOption())
  .addOption(jsonOption())
  .action(async ({ config, json }: { config: string; json?: boolean }) =>
    (await import('./check.js')).check(config, json),
  );

program
  .command('metadata')
  .description('print an endpoint’s metadata')
  .argument('<KEY>', 'the endpoint’s key')
  .addOption(configOption())
  .action(async (key: string, { config }: { config: string }) => (await import('./metadata.js')).metadata(key, config));

program
  .command('schema')
  .description('print the JSON Schema of the configuration')
  .action(async () => (await import('./schema.js')).schema());

program
  .command('texts')
  .description('print the name and text of each message on the pages, to reword or translate them under Server.texts')
  .argument('[LANGUAGE]', 'en, de, fr or es', 'en')
  .action(async (language: string) => (await import('./texts.js')).printTexts(language));

addPeerCommands(program);
addUserCommands(program);
addKeyCommands(program);

const sessionCommand = program.command('session').description('list and end sessions while the server runs');

sessionCommand
  .command('list')
  .description('list sessions, with the peers that take part in them')
  .option('--user <NAME>', 'list only this user’s sessions')
  .addOption(configOption())
  .addOption(jsonOption())
  .action(async (options: SessionOptions) => (await import('./users/sessions.js')).listSessions(options));

sessionCommand
  .command('end')
  .description('end a user’s sessions, and log out the peers that offer SOAP')
  .requiredOption('--user <NAME>', 'the user ID, as session list shows it')
  .addOption(configOption())
  .addOption(jsonOption())
  .action(async (options: SessionOptions) => (await import('./users/sessions.js')).endUserSessions(options));

const storeCommand = program
  .command('store')
  .description('give the store an ID, back it up, or move its records to another kind of store');

storeCommand
  .command('init')
  .description('write a random ID into the store and the configuration, so that a lost store is noticed')
  .addOption(configOption())
  .action(async ({ config }: { config: string }) => (await import('./store.js')).initStore(config));

storeCommand
  .command('export')
  .description('write every unexpired record as JSON lines')
  .argument('[FILE]', 'where to write; - for standard output', '-')
  .addOption(configOption())
  .action(async (file: string, { config }: { config: string }) =>
    (await import('./store.js')).exportStore(file, config),
  );

storeCommand
  .command('import')
  .description('add the records of an export, without replacing existing ones')
  .argument('[FILE]', 'what to read; - for standard input', '-')
  .addOption(configOption())
  .option('--replace-factors', 'let the backup’s second factors replace any that the store has for the same user')
  .action(async (file: string, { config, replaceFactors }: { config: string; replaceFactors?: boolean }) =>
    (await import('./store.js')).importStore(file, config, replaceFactors),
  );

program
  .command('inspect')
  .description('explain a SAML message, metadata, a keystore or a certificate chain')
  .argument('<FILE>', 'XML, base64, a form body, a Redirect URL, HAR, PKCS#12, JKS or PEM; - for standard input')
  .addOption(configOption())
  .option('--endpoint <KEY>', 'run a message through this endpoint’s checks')
  .option('--entry <N>', 'which SAML message of a HAR file to inspect, counting from 1', wholeNumber(1e6))
  .option('--at <INSTANT>', 'check validity periods at this time, such as 2030-01-31T12:00:00Z')
  .addOption(repeatable('--signer <CERT>', 'the certificate that must have signed the metadata'))
  .addOption(
    repeatable(
      '--allow-legacy <NAME>',
      `metadata, certificates: accept ${LEGACY_ALGORITHMS.join(', ')}; repeat it for more`,
    ),
  )
  .addOption(repeatable('--anchor <CERT>', 'a trust anchor for a certificate chain; may be repeated'))
  .addOption(repeatable('--crl <FILE>', 'a CRL for a certificate chain, as PEM or DER; may be repeated'))
  .addOption(repeatable('--policy <OID>', 'an acceptable certificate policy; may be repeated'))
  .option('--require-explicit-policy', 'refuse a certificate path for which no acceptable policy holds')
  .option('--inhibit-policy-mapping', 'allow no policy mapping in a certificate path')
  .option('--inhibit-any-policy', 'do not let anyPolicy match other policies in a certificate path')
  .addOption(jsonOption())
  .addHelpText('after', PASSWORDS_HELP)
  .action(async (file: string, options: InspectFlags) => (await import('./inspect.js')).inspect(file, options));
