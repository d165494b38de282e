import { InvalidArgumentError, Option } from 'commander';
import { KEY_TYPES } from '../../security/x509/keys.js';

/** Returns a parser for an option whose value is a whole number from 1 to `max`. */
export const wholeNumber =
  (max: number) =>
  (text: string): number => {
    if (/^[1-9]\d*$/.test(text) && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${max}.`);
  };
/** Creates an option that may be given several times, and collects its values in a list. */
export const repeatable = (flags: string, description: string): Option =>
  new Option(flags, description).argParser((value, earlierValues: string[] = []) => [...earlierValues, value]);
export const configOption = (): Option => new Option('--config <DIR>', 'the configuration folder').default('config');
export const jsonOption = (): Option => new Option('--json', 'print JSON');
export const keyTypeOption = (): Option =>
  new Option('--type <TYPE>', 'the kind and size of a new key').choices(KEY_TYPES);
export const daysOption = (): Option =>
  new Option('--days <N>', 'how long a new certificate is valid').argParser(wholeNumber(36_500)).default(1095);
export const PASSWORDS_HELP =
  '\nPasswords come from a prompt, or from SIGNET_KEYSTORE_PASSWORD and SIGNET_KEY_PASSWORD.';
