import { type Entry, InvalidCredentialsError, ResultCodeError } from 'ldapts';
import type { ErrorCode } from '../../../util/error-codes.js';
import { SignetError } from '../../../util/errors.js';
import { digestOf } from '../../../util/tokens.js';
import type { User } from '../source.js';
import { valuesIn } from './entries.js';

/** The immutable ID attributes of Active Directory, of RFC 4530, and of 389 Directory Server. */
export const IMMUTABLE_ID_ATTRIBUTES = ['objectGUID', 'entryUUID', 'nsUniqueId'];
const COMPUTED_FLAGS = 'msDS-User-Account-Control-Computed';

/** The time between 1601, where Windows timestamps start, and 1970. */
const WINDOWS_EPOCH_MS = 11_644_473_600_000;

const fromWindowsTime = (value: string): number => Number(value) / 10_000 - WINDOWS_EPOCH_MS;
const fromGeneralizedTime = (value: string): number =>
  Date.parse(value.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)/, '$1-$2-$3T$4:$5:$6'));

/** The attributes in which directories record a password change, each with the parser for its time format. */
const PASSWORD_CHANGE_TIMES: Record<string, (value: string) => number> = {
  pwdLastSet: fromWindowsTime,
  pwdChangedTime: fromGeneralizedTime,
  pwdUpdateTime: fromGeneralizedTime,
  krbLastPwdChange: fromGeneralizedTime,
  sambaPwdLastSet: (seconds) => Number(seconds) * 1000,
  shadowLastChange: (days) => Number(days) * 86_400_000,
};

/**
 * The attributes that identify an entry and say whether it may log in. A directory ignores the names that it does not
 * know.
 */
export const ACCOUNT_ATTRIBUTES = [
  ...[...IMMUTABLE_ID_ATTRIBUTES, 'createTimestamp'],
  ...['userAccountControl', COMPUTED_FLAGS, 'accountExpires', 'pwdAccountLockedTime', 'nsAccountLock'],
  ...Object.keys(PASSWORD_CHANGE_TIMES),
];

/** The userAccountControl flags (MS-ADTS 2.2.16). */
const DISABLED = 0x2;
const LOCKED_OUT = 0x10;
const PASSWORD_EXPIRED = 0x80_0000;

export function immutableIdOf(entry: Entry): string {
  const [id] = IMMUTABLE_ID_ATTRIBUTES.flatMap((name) => valuesIn(entry, name));
  return id ?? digestOf(entry.dn.toLowerCase(), ...valuesIn(entry, 'createTimestamp'));
}

/** An entry without any of these attributes also gets a version, because its first password change adds one. */
export function passwordStateOf(entry: Entry): Pick<User, 'passwordVersion' | 'passwordChangedAt'> {
  const changes = Object.entries(PASSWORD_CHANGE_TIMES).flatMap(([name, read]) =>
    valuesIn(entry, name).map((value) => ({ value, time: read(value) })),
  );
  return {
    passwordVersion: digestOf(...changes.map(({ value }) => value)).slice(0, 16),
    passwordChangedAt: Math.max(0, ...changes.map(({ time }) => time || 0)),
  };
}

/**
 * Returns false for an account that could not bind now. An existing session has no password with which to test that.
 */
export function isUsable(entry: Entry, now: number): boolean {
  const number = (name: string): number => Number(valuesIn(entry, name)[0] ?? 0);
  const flags = number('userAccountControl') | number(COMPUTED_FLAGS);
  const hasExpired = number('accountExpires') > 0 && number('accountExpires') / 10_000 - WINDOWS_EPOCH_MS <= now;
  const isLocked =
    valuesIn(entry, 'pwdAccountLockedTime').length > 0 || /^true$/i.test(valuesIn(entry, 'nsAccountLock').join());
  return !(flags & (DISABLED | LOCKED_OUT | PASSWORD_EXPIRED)) && !hasExpired && !isLocked;
}

/** Active Directory's reasons for a failed bind. It reports all but the last only when the password is correct. */
const AD_BIND_ERRORS: Record<string, ErrorCode> = {
  '530': 'ACCOUNT_UNUSABLE',
  '531': 'ACCOUNT_UNUSABLE',
  '532': 'PASSWORD_EXPIRED',
  '533': 'ACCOUNT_UNUSABLE',
  '701': 'ACCOUNT_EXPIRED',
  '773': 'PASSWORD_EXPIRED',
  '775': 'ACCOUNT_LOCKED',
};
/**
 * The result codes of other directories for a locked or disabled account: constraintViolation,
 * inappropriateAuthentication and unwillingToPerform.
 */
const BLOCKED_ACCOUNT_CODES = [19, 48, 53];

/**
 * Returns normally if a bind failed because of a wrong password. Otherwise it throws the account's problem, or the
 * outage.
 */
export function throwUnlessWrongPassword(thrown: unknown): void {
  if (thrown instanceof ResultCodeError && BLOCKED_ACCOUNT_CODES.includes(thrown.code)) return;
  if (!(thrown instanceof InvalidCredentialsError)) throw thrown;
  const data = /\bdata ([\da-f]{3})\b/.exec(thrown.message)?.[1] ?? '';
  const code = AD_BIND_ERRORS[data];
  if (!code) return;
  const error = new SignetError(code, undefined, { received: `Active Directory’s reason ${data}` });
  throw code === 'ACCOUNT_LOCKED' ? error.disguisedAs('CREDENTIALS_INVALID') : error;
}
