import { createHmac } from 'node:crypto';
import { deriveKey } from '../../util/encrypted-json.js';
import { randomToken, sameSecret } from '../../util/tokens.js';
import type { AuthnEndpoint, SecondFactor } from '../endpoint.js';

/**
 * The context of a passkey registration or login (a WebAuthn ceremony). Its challenge is valid only for one IdP and one
 * CSRF token, and so only in the browser that was shown the form.
 */
export interface Ceremony {
  readonly idp: AuthnEndpoint;
  readonly policy: SecondFactor;
  /** The form's CSRF token. The caller must check that it belongs to this browser before accepting a response. */
  readonly csrf: string;
  readonly now: number;
}

function challengeText({ idp, policy, csrf }: Ceremony, issuedAt: string, nonce: string): string {
  const mac = createHmac('sha256', deriveKey(policy.keys[0], 'passkey challenges')).update(
    JSON.stringify([idp.id, csrf, issuedAt, nonce]),
  );
  return `${issuedAt}.${nonce}.${mac.digest('base64url')}`;
}

/**
 * The challenge carries its issue time and a MAC, so Signet can verify it without having stored it. Thus showing the
 * login page to an anonymous visitor stores nothing.
 */
export const newChallenge = (ceremony: Ceremony): string =>
  Buffer.from(challengeText(ceremony, String(ceremony.now), randomToken())).toString('base64url');

/**
 * Returns the time at which Signet issued the challenge. It returns undefined if the challenge has expired, or was not
 * issued for this form.
 */
export function verifiedChallengeTime(ceremony: Ceremony, challenge: string): number | undefined {
  const text = Buffer.from(challenge, 'base64url').toString();
  const [issuedAt = '', nonce = ''] = text.split('.');
  const isRecent = ceremony.now - Number(issuedAt) < ceremony.idp.limits.pendingLoginSeconds * 1000;
  return isRecent && sameSecret(text, challengeText(ceremony, issuedAt, nonce)) ? Number(issuedAt) : undefined;
}
