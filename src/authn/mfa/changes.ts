import { recordEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { SignetError } from '../../util/errors.js';
import { digestOf, randomToken } from '../../util/tokens.js';
import { withQuery } from '../../util/urls.js';
import type { AuthnEndpoint } from '../endpoint.js';
import type { User } from '../sources/source.js';
import { newRecoveryCodes, NO_WRONG_CODES, recoveryDigest } from './codes.js';
import { FactorStore } from './factor-store.js';
import { parseWebAuthnResponse, verifyRegistration } from './passkeys.js';
import { type Factors, isEnrolled } from './records.js';
import { deriveTotpSecret, totpStepOf } from './totp.js';
import { passkeyAsUsedFactor, totpAsUsedFactor, type UsedFactor } from './used-factor.js';

/** How long after a login the user may add or remove second factors. It leaves time to install an authenticator app. */
const FRESH_MS = 600_000;
const MAX_PASSKEYS = 20;

/** True if a login, or the use of a factor, at this time is recent enough to permit editing the account's settings. */
export const isFresh = (time: number | undefined, now: number): boolean => time !== undefined && now - time < FRESH_MS;

/** The user who requests a change, and how they authenticated. */
export interface FactorChangeRequester {
  readonly user: User;
  /** `instant` is the time of the login, and `factorAt` is when the login last used a second factor. */
  readonly authentication: { readonly instant: number; readonly factorAt?: number };
  /** A secret that is unique to this login in this browser. */
  readonly loginSecret: string;
}

const invitationDigest = (token: string): string => digestOf('invitation', token);

/**
 * Returns an error unless this login may change the user's factors. Once a user has a factor, a password alone is never
 * enough.
 */
export function factorChangeDenial(
  idp: AuthnEndpoint,
  factors: Factors,
  { authentication, loginSecret }: FactorChangeRequester,
  { browser, now }: RequestContext,
): SignetError | undefined {
  const { instant, factorAt } = authentication;
  if (!isFresh(instant, now) || instant < (factors.resetAt ?? 0)) return new SignetError('FRESH_LOGIN_NEEDED');
  // A recently used factor permits the change, unless another login has removed a factor since then. The removed factor
  // may be the very one that this login used.
  const { revoked: lastRemoval } = factors;
  if (
    isFresh(factorAt, now) &&
    (!lastRemoval || lastRemoval.at < (factorAt ?? 0) || lastRemoval.by === digestOf(loginSecret))
  )
    return undefined;
  if (isEnrolled(factors))
    return new SignetError(
      'FRESH_LOGIN_NEEDED',
      'The user has a second factor, and this login has not used one since a factor was last removed.',
    );
  // The user has no factor yet. Enrolling one needs either self-service enrolment or a valid invitation link.
  if (idp.secondFactor?.enrolment === 'selfService') return undefined;
  // Opening an invitation link stores its token in this cookie.
  const token = browser.cookie(idp, 'invitation');
  const { invitation } = factors;
  if (token === undefined) return new SignetError('SECOND_FACTOR_MISSING');
  return invitation?.digest === invitationDigest(token) && now < invitation.expiresAt
    ? undefined
    : new SignetError('INVITATION_INVALID');
}

const removesFactor = (before: Factors, after: Factors): boolean =>
  (before.app !== undefined && after.app !== before.app) ||
  after.passkeys.length < before.passkeys.length ||
  before.recoveryCodes.some((digest) => !after.recoveryCodes.includes(digest));

/**
 * Changes the factors atomically. The permission is checked against the very record that is replaced, so that a
 * password alone stops being enough as soon as a concurrent request has added a factor.
 */
async function applyChange(
  idp: AuthnEndpoint,
  requester: FactorChangeRequester,
  description: string,
  context: RequestContext,
  edit: (factors: Factors) => Factors | Promise<Factors>,
): Promise<void> {
  await new FactorStore(idp, context).update(requester.user, async (factors) => {
    const denial = factorChangeDenial(idp, factors, requester, context);
    if (denial) throw denial;
    const edited = await edit(factors);
    const revoked = removesFactor(factors, edited)
      ? { at: context.now, by: digestOf(requester.loginSecret) }
      : factors.revoked;
    return { ...edited, revoked, revision: factors.revision + 1, invitation: undefined };
  });
  recordEvent(context, { event: 'account', user: requester.user.id, change: description });
}

const withRecoveryCodes = (factors: Factors, codes: readonly string[]): Factors => ({
  ...factors,
  recoveryCodes: codes.map(recoveryDigest),
  recoveryCodesId: randomToken(),
});

/** Adds a second factor. If the user had none before, it also creates recovery codes and returns them. */
async function applyAddition(
  idp: AuthnEndpoint,
  requester: FactorChangeRequester,
  description: string,
  context: RequestContext,
  edit: (factors: Factors) => Factors | Promise<Factors>,
): Promise<string[] | undefined> {
  let codes: string[] | undefined;
  await applyChange(idp, requester, `${description} added`, context, async (factors) => {
    codes = isEnrolled(factors) ? undefined : newRecoveryCodes();
    const edited = { ...(await edit(factors)), ...NO_WRONG_CODES };
    // `codes` is set only if the user had no factor. In that case `provenAt`, the list of other user sources through
    // which this person has used the factors, is cleared, because those earlier factors no longer exist.
    return codes
      ? { ...withRecoveryCodes(edited, codes), enrolledBy: idp.secondFactor?.enrolment, provenAt: undefined }
      : edited;
  });
  if (context.browser.cookie(idp, 'invitation')) context.browser.setCookie(idp, 'invitation', undefined);
  return codes;
}

/**
 * What a second-factor form submitted: a code or a WebAuthn response, with a CSRF token that has already been checked.
 */
export interface FactorSubmission {
  readonly csrf: string;
  readonly code: string;
  readonly passkey?: string;
}

export interface AddedFactor {
  readonly factor: UsedFactor;
  /** The recovery codes, which must be shown to the user now. They are set only if the user had no factor before. */
  readonly recoveryCodes?: readonly string[];
}

async function addTotp(
  idp: AuthnEndpoint,
  requester: FactorChangeRequester,
  code: string,
  context: RequestContext,
): Promise<AddedFactor> {
  const { now } = context;
  const { policy } = new FactorStore(idp, context);
  // This initial value is a placeholder, which the callback replaces.
  let app = { secret: '', lastStep: 0, addedAt: now };
  const recoveryCodes = await applyAddition(idp, requester, 'app', context, async (factors) => {
    const secret = await deriveTotpSecret(policy, factors, requester.loginSecret);
    const lastStep = await totpStepOf(code, secret, now);
    if (lastStep === undefined) throw new SignetError('CODE_INVALID');
    app = { secret, lastStep, addedAt: now };
    return { ...factors, app };
  });
  return { factor: totpAsUsedFactor(app), recoveryCodes };
}

/** Adds a passkey or an authenticator app. A new app replaces any earlier one. */
export async function addFactor(
  idp: AuthnEndpoint,
  requester: FactorChangeRequester,
  { csrf, code, passkey }: FactorSubmission,
  context: RequestContext,
): Promise<AddedFactor> {
  if (passkey === undefined) return addTotp(idp, requester, code, context);
  const { now, browser } = context;
  const { policy } = new FactorStore(idp, context);
  const newPasskey = await verifyRegistration(
    { idp, policy, csrf, now },
    parseWebAuthnResponse(passkey),
    browser.description,
  );
  const recoveryCodes = await applyAddition(idp, requester, 'passkey', context, (factors) => {
    if (factors.passkeys.length >= MAX_PASSKEYS)
      throw new SignetError('TOO_MANY_PASSKEYS', `The user has ${MAX_PASSKEYS} passkeys.`);
    if (factors.passkeys.some(({ id }) => id === newPasskey.id))
      throw new SignetError('PASSKEY_INVALID', 'The account already has this passkey.');
    return { ...factors, passkeys: [...factors.passkeys, newPasskey] };
  });
  return { factor: passkeyAsUsedFactor(newPasskey), recoveryCodes };
}

/** Removes a factor. `id` is a passkey's ID, or "app" for the user's authenticator app. */
export function removeFactor(
  idp: AuthnEndpoint,
  requester: FactorChangeRequester,
  id: string,
  context: RequestContext,
): Promise<void> {
  return applyChange(idp, requester, id === 'app' ? 'app removed' : 'passkey removed', context, (factors) => {
    if (id === 'app' ? !factors.app : !factors.passkeys.some((passkey) => passkey.id === id))
      throw new SignetError('FACTOR_UNKNOWN');
    const remainingFactors =
      id === 'app'
        ? { ...factors, app: undefined }
        : { ...factors, passkeys: factors.passkeys.filter((passkey) => passkey.id !== id) };
    if (isEnrolled(remainingFactors)) return remainingFactors;
    if (idp.secondFactor?.required === 'always') throw new SignetError('SECOND_FACTOR_NEEDED');
    return { ...remainingFactors, recoveryCodes: [] };
  });
}

export async function renewRecoveryCodes(
  idp: AuthnEndpoint,
  requester: FactorChangeRequester,
  context: RequestContext,
): Promise<string[]> {
  const codes = newRecoveryCodes();
  await applyChange(idp, requester, 'recovery codes renewed', context, (factors) => {
    if (!isEnrolled(factors))
      throw new SignetError(
        'REQUEST_INVALID',
        'Recovery codes cannot be created, because the user has no second factor.',
      );
    return withRecoveryCodes(factors, codes);
  });
  return codes;
}

/**
 * Returns a link with which a user who has no second factor can enrol one after entering their password. It replaces
 * any earlier link.
 */
export async function createInvitation(
  idp: AuthnEndpoint,
  user: User,
  context: Pick<RequestContext, 'store' | 'endpoints'>,
  expiresAt: number,
): Promise<string> {
  const token = randomToken();
  await new FactorStore(idp, context).update(user, (factors) => {
    if (isEnrolled(factors))
      throw new SignetError('CONFIG_CONFLICT', `${user.id} already has a second factor.`, {
        fix: 'If the factor is lost, run signet user reset-factors.',
      });
    return { ...factors, invitation: { digest: invitationDigest(token), expiresAt } };
  });
  return withQuery(idp.urls.invitation, { token });
}
