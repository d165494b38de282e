import { digestOf } from '../../util/tokens.js';
import { type FactorRecord, isEnrolled, type Passkey, type TotpFactor } from './records.js';

/**
 * Identifies the factor that a login used. The ID is specific to one enrolment, so a factor that is removed and added
 * again gets a new one.
 */
export interface UsedFactor {
  readonly kind: 'app' | 'passkey' | 'recovery code';
  readonly id: string;
}

const usedFactor = (kind: UsedFactor['kind'], ...parts: string[]): UsedFactor => ({
  kind,
  id: digestOf(kind, ...parts).slice(0, 16),
});

export const totpAsUsedFactor = ({ secret }: TotpFactor): UsedFactor => usedFactor('app', secret);
export const passkeyAsUsedFactor = ({ id, addedAt }: Passkey): UsedFactor => usedFactor('passkey', id, String(addedAt));
/** All codes of one set count as the same factor, so using up a code ends no session, but replacing the set does. */
export const recoveryCodeAsUsedFactor = ({ recoveryCodesId = '' }: FactorRecord): UsedFactor =>
  usedFactor('recovery code', recoveryCodesId);

interface FactorsOfLogin {
  /** The second factor that the login used most recently, at the time `factorAt`. */
  readonly factor?: UsedFactor;
  /** The earliest second factor that the login used. It is never the password. */
  readonly firstFactor?: UsedFactor;
  readonly factorAt?: number;
}

/**
 * Returns false once the factor that a login used has been removed, replaced or reset. The login that made the latest
 * removal stays valid, so that a user can replace the factor that they logged in with. `record.revoked.by`
 * identifies that login by a digest of its `loginSecret`.
 */
export function isFactorStillValid(
  record: FactorRecord,
  { factor, firstFactor = factor, factorAt = 0 }: FactorsOfLogin,
  loginSecret: string,
): boolean {
  const { app, passkeys, revoked: lastRemoval, resetAt = 0 } = record;
  if (factorAt < resetAt) return false;
  if (lastRemoval?.by === digestOf(loginSecret)) return true;
  // A session from release 0.1 does not say which factor it used, so any later removal ends it.
  if (!factor) return isEnrolled(record) && (!lastRemoval || lastRemoval.at <= factorAt);
  const enrolledFactors = [
    ...(app ? [totpAsUsedFactor(app)] : []),
    ...passkeys.map(passkeyAsUsedFactor),
    recoveryCodeAsUsedFactor(record),
  ];
  return isEnrolled(record) && [factor, firstFactor].every((used) => enrolledFactors.some(({ id }) => id === used?.id));
}
