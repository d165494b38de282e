import { digestOf } from '../base/tokens.js';
import { type App, type FactorRecord, isEnrolled, type Passkey } from './records.js';

/** The factor that a login rests on. The ID belongs to one enrolment, so a factor that is added again has another. */
export interface ShownFactor {
  readonly kind: 'app' | 'passkey' | 'recovery code';
  readonly id: string;
}

const shown = (kind: ShownFactor['kind'], ...parts: string[]): ShownFactor => ({
  kind,
  id: digestOf(kind, ...parts).slice(0, 16),
});

export const shownApp = ({ secret }: App): ShownFactor => shown('app', secret);
export const shownPasskey = ({ id, addedAt }: Passkey): ShownFactor => shown('passkey', id, String(addedAt));
export const shownRecoveryCode = ({ recoveryCodesId = '' }: FactorRecord): ShownFactor =>
  shown('recovery code', recoveryCodesId);

interface FactorsOfLogin {
  readonly factor?: ShownFactor;
  readonly firstFactor?: ShownFactor;
  readonly factorAt?: number;
}

/**
 * False once the factor behind a login has been removed, replaced or reset. The login that made the latest removal goes
 * on, so that a user can replace the factor that they logged in with.
 */
export function isFactorStillValid(
  record: FactorRecord,
  { factor, firstFactor = factor, factorAt = 0 }: FactorsOfLogin,
  loginSecret: string,
): boolean {
  const { app, passkeys, revoked, resetAt = 0 } = record;
  if (factorAt < resetAt) return false;
  if (revoked?.by === digestOf(loginSecret)) return true;
  // A session from release 0.1 does not say which factor it rests on, so any later removal ends it.
  if (!factor) return isEnrolled(record) && (!revoked || revoked.at <= factorAt);
  const present = [...(app ? [shownApp(app)] : []), ...passkeys.map(shownPasskey), shownRecoveryCode(record)];
  return isEnrolled(record) && [factor, firstFactor].every((one) => present.some(({ id }) => id === one?.id));
}
