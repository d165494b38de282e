import { type Command, Option } from 'commander';
import type { AddOptions } from '../peer/options.js';
import { PRESETS } from '../peer/presets.js';
import type { PreviewOptions } from '../preview.js';
import { configOption, jsonOption, repeatable } from './options.js';

interface CommonOptions {
  readonly config: string;
  readonly json?: boolean;
}

// Each action imports its code on demand, so that a command does not load the code of the others.
export function addPeerCommands(program: Command): void {
  const peer = program.command('peer').description('manage applications and identity providers');

  peer
    .command('add')
    .description('connect an application or an IdP; on a terminal it asks for what is missing')
    .argument('<KEY>', 'a short name for the peer in the configuration')
    .option('--endpoint <KEY>', 'your IdP for an application, or your SP for an IdP (default: the only one that suits)')
    .option('--metadata <FILE|URL>', 'the peer’s metadata')
    .option('--signer <CERT>', 'the certificate that must have signed the metadata')
    .option('--entity-id <ID>', 'the peer’s entity ID, if it has no metadata, or to pick it from an aggregate')
    .addOption(repeatable('--acs-url <URL>', 'an application’s ACS (reply) URL; may be repeated'))
    .option('--sso-url <URL>', 'an IdP’s single sign-on URL')
    .option('--slo-url <URL>', 'the peer’s single logout URL; its LogoutRequests need --certificate too')
    .addOption(repeatable('--certificate <FILE>', 'the peer’s signing certificate; may be repeated'))
    .addOption(
      new Option('--preset <NAME>', 'use the settings for a vendor or an eID scheme').choices(Object.keys(PRESETS)),
    )
    .option('--name <TEXT>', 'the name that users see')
    .option('--logo <FILE>', 'the image that users see')
    .option(
      '--name-id <FORMAT>',
      'the NameID format for an application: unspecified (the user ID), emailAddress, persistent, transient or a URI',
    )
    .addOption(
      repeatable(
        '--attribute <NAME[=FROM]>',
        'an attribute to send to an application, or a new name for an IdP’s attribute; FROM may be userId',
      ),
    )
    .option('--relay-state <TEXT>', 'the RelayState to send to an application in an IdP-initiated login')
    .option(
      '--login-url <URL>',
      'the URL that the user’s list of applications links to, instead of an IdP-initiated login',
    )
    .addOption(configOption())
    .action(async (key: string, options: AddOptions) => (await import('../peer/add.js')).addPeer(key, options));

  peer
    .command('list')
    .description('list the peers')
    .addOption(configOption())
    .addOption(jsonOption())
    .action(async ({ config, json }: CommonOptions) => (await import('../peer/list.js')).listPeers(config, json));

  peer
    .command('remove')
    .description('remove a peer, with the template and the files that only it uses')
    .argument('<KEY>', 'the peer’s key')
    .addOption(configOption())
    .action(async (key: string, { config }: CommonOptions) =>
      (await import('../peer/remove.js')).removePeer(key, config),
    );

  program
    .command('connection')
    .description('print the values that a peer’s setup form asks for')
    .argument('<KEY>', 'the endpoint’s key')
    .addOption(configOption())
    .addOption(jsonOption())
    .action(async (key: string, { config, json }: CommonOptions) =>
      (await import('../connection.js')).connection(key, config, json),
    );

  program
    .command('preview')
    .description('show what a user’s login to an application would send, and which rule gave each value')
    .requiredOption('--endpoint <KEY>', 'the IdP')
    .requiredOption('--peer <KEY>', 'the application’s key, or its entity ID')
    .requiredOption('--user <NAME>', 'the user ID')
    .addOption(configOption())
    .addOption(jsonOption())
    .action(async (options: PreviewOptions) => (await import('../preview.js')).preview(options));
}
