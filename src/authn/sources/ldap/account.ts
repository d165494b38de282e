import { type Entry, InvalidCredentialsError, ResultCodeError } from 'ldapts';
import type { ErrorCode } from '../../../util/error-codes.js';
import { SignetError } from '../../../util/errors.js';
import { digestOf } from '../../../util/tokens.js';
import type { User } from '../source.js';
import { valuesIn } from './entries.js';

/** The immutable ID attributes of Active Directory, of RFC 4530, and of 389 Directory Server. */
export const IMMUTABLE_ID_ATTRIBUTES = ['objectGUID', 'entryUUID', 'nsUniqueId'];
/** The attribute in which Active Directory reports the `LOCKED_OUT` and `PASSWORD_EXPIRED` flags. */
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
 * The attributes that identify an entry and say whether it is allowed to log in. A directory ignores the names that it
 * does not know.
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

/**
 * Returns an ID that is never given to another user. If the entry has none of the `IMMUTABLE_ID_ATTRIBUTES`, the ID is
 * derived from the DN and the creation time, so that an entry that is deleted and created again gets a new ID.
 */
export function immutableIdOf(entry: Entry): string {
  const [id] = IMMUTABLE_ID_ATTRIBUTES.flatMap((name) => valuesIn(entry, name));
  return id ?? digestOf(entry.dn.toLowerCase(), ...valuesIn(entry, 'createTimestamp'));
}

/**
 * Derives the password's version and change time from the attributes in `PASSWORD_CHANGE_TIMES`. The version is an
 * opaque value that changes with the password. An entry that has none of these attributes still gets a version, so that
 * the version changes when a password change first adds one. Its change time is 0, which is before every login.
 */
export function passwordStateOf(entry: Entry): Pick<User, 'passwordVersion' | 'passwordChangedAt'> {
  const changes = Object.entries(PASSWORD_CHANGE_TIMES).flatMap(([name, parseTime]) =>
    valuesIn(entry, name).map((value) => ({ value, time: parseTime(value) })),
  );
  return {
    passwordVersion: digestOf(...changes.map(({ value }) => value)).slice(0, 16),
    passwordChangedAt: Math.max(0, ...changes.map(({ time }) => time || 0)),
  };
}

/**
 * Returns false for an account that is disabled, locked or expired, or whose password has expired. This is read from
 * the entry, because Signet has no password to bind with when it checks an existing session.
 */
export function isUsable(entry: Entry, now: number): boolean {
  const numberIn = (name: string): number => Number(valuesIn(entry, name)[0] ?? 0);
  const flags = numberIn('userAccountControl') | numberIn(COMPUTED_FLAGS);
  // An `accountExpires` of 0 means that the account never expires.
  const hasExpired = numberIn('accountExpires') > 0 && numberIn('accountExpires') / 10_000 - WINDOWS_EPOCH_MS <= now;
  const isLocked =
    valuesIn(entry, 'pwdAccountLockedTime').length > 0 || /^true$/i.test(valuesIn(entry, 'nsAccountLock').join());
  return !(flags & (DISABLED | LOCKED_OUT | PASSWORD_EXPIRED)) && !hasExpired && !isLocked;
}

/**
 * Active Directory's reasons for a failed bind. It reports 775 (locked) for any password, and the others only when the
 * password is correct.
 */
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
 * Returns normally if a failed bind is to be treated as a wrong password, which includes the `BLOCKED_ACCOUNT_CODES`.
 * Otherwise it throws Active Directory's reason for refusing the account, or rethrows the original error.
 */
export function throwUnlessWrongPassword(thrown: unknown): void {
  if (thrown instanceof ResultCodeError && BLOCKED_ACCOUNT_CODES.includes(thrown.code)) return;
  if (!(thrown instanceof InvalidCredentialsError)) throw thrown;
  const reasonCode = /\bdata ([\da-f]{3})\b/.exec(thrown.message)?.[1] ?? '';
  const code = AD_BIND_ERRORS[reasonCode];
  if (!code) return;
  const error = new SignetError(code, undefined, { received: `Active Directory’s reason ${reasonCode}` });
  // A lock is shown as a wrong password, so that someone without the password cannot learn that the account exists.
  throw code === 'ACCOUNT_LOCKED' ? error.disguisedAs('CREDENTIALS_INVALID') : error;
}
