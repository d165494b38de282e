import { randomInt } from 'node:crypto';
import type { RequestContext } from '../../saml/context.js';
import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { digestOf } from '../../util/tokens.js';
import type { AuthnEndpoint } from '../endpoint.js';
import type { User } from '../sources/source.js';
import { FactorStore } from './factor-store.js';
import { type Factors, isEnrolled } from './records.js';
import { totpStepOf } from './totp.js';
import { recoveryCodeAsUsedFactor, totpAsUsedFactor, type UsedFactor } from './used-factor.js';

const RECOVERY_CODE_COUNT = 10;
/** The characters of a recovery code, without those that look alike. A code of 16 characters has 79 bits of entropy. */
const ALPHABET = 'abcdefghjkmnpqrstuvwxyz23456789';
const MAX_BLOCK_MS = 86_400_000;

export const recoveryDigest = (code: string): string => digestOf('recovery', code.toLowerCase().replace(/[\s-]/g, ''));

export function newRecoveryCodes(): string[] {
  const group = (): string => Array.from({ length: 4 }, () => ALPHABET[randomInt(ALPHABET.length)]).join('');
  return Array.from({ length: RECOVERY_CODE_COUNT }, () => Array.from({ length: 4 }, group).join('-'));
}

/** Spreading this into a user's factor record resets the count of wrong codes, and lifts any block. */
export const NO_WRONG_CODES = { wrongCodes: 0, blockedUntil: undefined };

/**
 * Returns the factor that the code belongs to, and a copy of the factors in which the code is used up. It returns
 * undefined for a wrong or already used code.
 */
async function consumeCode(factors: Factors, code: string, now: number): Promise<[UsedFactor, Factors] | undefined> {
  const { app, recoveryCodes } = factors;
  // `app` is the user's authenticator app. Its code must be from a later time step than the last accepted code, so that
  // no code works twice.
  const lastStep = app && (await totpStepOf(code, app.secret, now));
  if (app && lastStep !== undefined && lastStep > app.lastStep)
    return [totpAsUsedFactor(app), { ...factors, app: { ...app, lastStep, usedAt: now } }];
  const remainingCodes = recoveryCodes.filter((digest) => digest !== recoveryDigest(code));
  return remainingCodes.length < recoveryCodes.length
    ? [recoveryCodeAsUsedFactor(factors), { ...factors, recoveryCodes: remainingCodes }]
    : undefined;
}

/**
 * Returns the factors with one more wrong code counted. After every `attemptsPerAccount` wrong codes, further codes are
 * blocked for a time. That time doubles with each block, because six digits could soon be guessed at a fixed rate.
 */
function afterWrongCode(
  factors: Factors,
  { attemptsPerAccount, windowSeconds }: AuthnEndpoint['throttle'],
  now: number,
): Factors {
  const wrongCodes = factors.wrongCodes + 1;
  if (wrongCodes % attemptsPerAccount !== 0) return { ...factors, wrongCodes };
  const waitMs = Math.min(windowSeconds * 1000 * 2 ** (wrongCodes / attemptsPerAccount - 1), MAX_BLOCK_MS);
  return { ...factors, wrongCodes, blockedUntil: now + waitMs };
}

/**
 * Accepts a TOTP code or a recovery code, once. The outcome is reported only after the attempt has been stored, so that
 * parallel guesses cannot escape the count.
 */
export async function acceptCode(
  idp: AuthnEndpoint,
  user: User,
  code: string,
  context: RequestContext,
): Promise<UsedFactor> {
  const { now } = context;
  const factorStore = new FactorStore(idp, context);
  let usedFactor: UsedFactor | undefined;
  await factorStore.update(user, async (factors) => {
    const { wrongCodes, blockedUntil = 0 } = factors;
    // The attempt is not stored for a user without factors, because that would create an empty record. If the user's
    // real record has been lost, the empty one would prevent it from being restored from a backup.
    if (!isEnrolled(factors)) throw new SignetError('CODE_INVALID', 'The user has no factor.');
    if (now < blockedUntil)
      throw new SignetError(
        'LOGIN_THROTTLED',
        `After ${wrongCodes} wrong codes in a row, no code is accepted until ${formatInstant(blockedUntil)}.`,
        {
          fix: 'Wait, or use a passkey. If the user did not type those codes, someone else has the password.',
        },
      );
    const acceptedCode = await consumeCode(factors, code, now);
    usedFactor = acceptedCode?.[0];
    return acceptedCode
      ? { ...factorStore.withFactorUseBy(user, acceptedCode[1]), ...NO_WRONG_CODES }
      : afterWrongCode(factors, idp.throttle, now);
  });
  if (!usedFactor) throw new SignetError('CODE_INVALID');
  return usedFactor;
}
