export const GOOGLE_ISSUER = 'https://accounts.google.com';

const isEntra = (issuer: string): boolean =>
  /^https:\/\/(login\.microsoftonline\.(com|us)|[\w-]+\.ciamlogin\.com)\//.test(issuer);

/**
 * Returns the authorization request parameters that correspond to SAML's ForceAuthn. Google cannot be asked to
 * authenticate the user again, so it is asked for its account chooser, which at least shows the user that a login was
 * requested.
 */
export const forceAuthnParameters = (issuer: string): Record<string, string> =>
  issuer === GOOGLE_ISSUER ? { prompt: 'select_account' } : { prompt: 'login', max_age: '0' };

/** Returns what the admin must do for this provider's ID tokens to have `auth_time` and `amr`. */
export function howToGetSessionClaims(issuer: string): string {
  if (issuer === GOOGLE_ISSUER)
    return 'Google sends auth_time and amr only to a verified app that has them switched on, and never asks a user to log in again.';
  return isEntra(issuer)
    ? 'Add the optional claims auth_time and amr to the ID token of the app registration, and demand MFA with Conditional Access.'
    : 'Have the provider honour prompt=login and acr_values, and put auth_time and amr or acr into the ID token.';
}
