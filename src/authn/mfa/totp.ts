import { createHmac } from 'node:crypto';
import { deriveKey } from '../../util/encrypted-json.js';
import { truncate } from '../../util/errors.js';
import type { SecondFactor } from '../endpoint.js';
import type { Factors } from './records.js';

const STEP_MS = 30_000;
const SECRET_BYTES = 20;

/** What a user needs to set up an authenticator app. */
export interface TotpSetup {
  readonly secret: string;
  readonly uri: string;
  /** The QR code, as a data URL. */
  readonly qrImage: string;
}

/** Returns the time step of a TOTP code, if it is the current step or an adjacent one (RFC 6238). */
export async function totpStepOf(code: string, secret: string, now: number): Promise<number | undefined> {
  const token = code.replace(/\s/g, '');
  if (!/^\d{6}$/.test(token)) return undefined;
  const { Secret, TOTP } = await import('otpauth');
  const stepOffset = TOTP.validate({ token, secret: Secret.fromBase32(secret), timestamp: now, window: 1 });
  return stepOffset === null ? undefined : Math.floor(now / STEP_MS) + stepOffset;
}

/**
 * Returns the TOTP secret for an authenticator app that is being set up. It is derived from the login and the factor
 * record rather than random, so that reloading the page does not invalidate a QR code that was already scanned.
 * `loginSecret` is unique to one login in one browser, and `revision` increases at each change to the user's factors,
 * so every enrolment gets a different secret.
 */
export async function deriveTotpSecret(
  { keys }: SecondFactor,
  { owner, revision }: Factors,
  loginSecret: string,
): Promise<string> {
  const { Secret } = await import('otpauth');
  const bytes = createHmac('sha256', deriveKey(keys[0], 'app secrets'))
    .update(JSON.stringify([owner.immutableId, revision, loginSecret]))
    .digest();
  return Secret.fromHex(bytes.toString('hex', 0, SECRET_BYTES)).base32;
}

export async function totpSetupFor(policy: SecondFactor, factors: Factors, loginSecret: string): Promise<TotpSetup> {
  const [{ TOTP }, { renderSVG }] = await Promise.all([import('otpauth'), import('uqr')]);
  const secret = await deriveTotpSecret(policy, factors, loginSecret);
  // Colons are replaced, because a colon separates the issuer from the account name in an otpauth URI. The names are
  // truncated to fit a QR code.
  const [issuer, label] = [policy.label, factors.owner.id].map((name) => truncate(name.replaceAll(':', ' '), 50));
  const uri = new TOTP({ issuer, label, secret }).toString();
  const image = Buffer.from(renderSVG(uri, { border: 4, pixelSize: 1 })).toString('base64');
  return { secret, uri, qrImage: `data:image/svg+xml;base64,${image}` };
}
