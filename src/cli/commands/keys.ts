import { Argument, type Command } from 'commander';
import type { KeyUse } from '../../security/keystore/keystore.js';
import type { ImportOptions } from '../keys/import-export.js';
import type { GenerateOptions } from '../keys/keystore.js';
import type { Step } from '../keys/rollover.js';
import type { RotateOptions } from '../keys/rotate.js';
import { configOption, daysOption, jsonOption, keyTypeOption, PASSWORDS_HELP, repeatable } from './options.js';

// Each action imports its code on demand, so that a command does not load the code of the others.
export function addKeyCommands(program: Command): void {
  const keys = program.command('keys').description('manage PKCS#12 keystores, and read JKS ones');

  keys
    .command('list')
    .description('list a keystore’s entries')
    .argument('<FILE>', 'the keystore')
    .addOption(jsonOption())
    .addHelpText('after', PASSWORDS_HELP)
    .action(async (file: string, { json }: { json?: boolean }) =>
      (await import('../keys/keystore.js')).list(file, json),
    );

  keys
    .command('generate')
    .description('add a new key and its certificate to a keystore, which is created if need be')
    .argument('<FILE>', 'the keystore')
    .option('--alias <ALIAS>', 'the new entry’s name', 'signing')
    .option('--name <NAME>', 'the certificate’s common name (default: the alias)')
    .option(
      '--chain',
      'issue the certificate from a new intermediate and root CA, stored as ALIAS.intermediate.trusted and ALIAS.root.trusted',
    )
    .addOption(keyTypeOption().default('rsa-2048'))
    .addOption(daysOption())
    .addHelpText('after', PASSWORDS_HELP)
    .action(async (file: string, options: GenerateOptions) =>
      (await import('../keys/keystore.js')).generate(file, options),
    );

  keys
    .command('import')
    .description(
      'import a key and its certificates from PEM, or the entries of a JKS or PKCS#12 keystore; with only --certificate, import the certificate that a CA issued for an existing key',
    )
    .argument('<FILE>', 'the keystore')
    .option('--alias <ALIAS>', 'the entry’s name; without it, --keystore copies every entry')
    .option(
      '--keystore <OLD>',
      'a JKS or PKCS#12 file to copy from; if its passwords differ, they come from a prompt, or from SIGNET_SOURCE_KEYSTORE_PASSWORD and SIGNET_SOURCE_KEY_PASSWORD',
    )
    .option('--source-alias <ALIAS>', 'the entry of --keystore to copy (default: --alias, or else its only key)')
    .option(
      '--key <PEM>',
      'the private key; the password of an encrypted one comes from a prompt or SIGNET_PEM_PASSWORD',
    )
    .addOption(
      repeatable('--certificate <PEM>', 'the key’s certificate and chain, as PEM, DER or PKCS#7; may be repeated'),
    )
    .addHelpText('after', PASSWORDS_HELP)
    .action(async (file: string, options: ImportOptions) =>
      (await import('../keys/import-export.js')).importKey(file, options),
    );

  keys
    .command('export')
    .description('print a certificate as PEM; the private key is never printed')
    .argument('<FILE>', 'the keystore')
    .requiredOption('--alias <ALIAS>', 'the entry’s name')
    .option('--chain', 'print its issuers too')
    .addHelpText('after', PASSWORDS_HELP)
    .action(async (file: string, options: { alias: string }) =>
      (await import('../keys/import-export.js')).exportCertificate(file, options),
    );

  keys
    .command('csr')
    .description('print a certificate signing request for a key')
    .argument('<FILE>', 'the keystore')
    .requiredOption('--alias <ALIAS>', 'the key’s name')
    .option('--name <NAME>', 'the common name (default: the present certificate’s subject)')
    .addOption(repeatable('--dns <HOST>', 'a host name to put in the certificate; may be repeated'))
    .addHelpText('after', PASSWORDS_HELP)
    .action(async (file: string, options: { alias: string }) =>
      (await import('../keys/import-export.js')).csr(file, options),
    );

  keys
    .command('rotate')
    .description('roll an endpoint’s key over, one step at a time')
    .argument('<KEY>', 'the endpoint’s key')
    .addArgument(new Argument('<USE>', 'which of the endpoint’s keys to rotate').choices(['signing', 'decryption']))
    .addArgument(
      new Argument('[STEP]', 'without one, it says where the rollover stands').choices(['publish', 'switch', 'retire']),
    )
    .option(
      '--alias <ALIAS>',
      'for publish: the new key; one that is in the keystore is used as it is, and any other is made',
    )
    .addOption(keyTypeOption())
    .addOption(daysOption())
    .addOption(configOption())
    .action(async (endpointKey: string, keyUse: KeyUse, step: Step | undefined, options: RotateOptions) =>
      (await import('../keys/rotate.js')).rotate(endpointKey, keyUse, step, options),
    );
}
