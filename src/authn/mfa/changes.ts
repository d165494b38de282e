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

/** How long after a login the user may change factors. It leaves time to install an authenticator app. */
const FRESH_MS = 600_000;
const MAX_PASSKEYS = 20;

/** True if a login, or the use of a factor, at this time is recent enough to permit a change to the account. */
export const isFresh = (time: number | undefined, now: number): boolean => time !== undefined && now - time < FRESH_MS;

/** The user who requests a change, and how they authenticated. */
export interface ChangeRequester {
  readonly user: User;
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
  { authentication, loginSecret }: ChangeRequester,
  { browser, now }: RequestContext,
): SignetError | undefined {
  const { instant, factorAt } = authentication;
  if (!isFresh(instant, now) || instant < (factors.resetAt ?? 0)) return new SignetError('FRESH_LOGIN_NEEDED');
  // A recently used factor permits the change, unless another login has removed a factor since then. The removed factor
  // may be the very one that this login used.
  const { revoked } = factors;
  if (isFresh(factorAt, now) && (!revoked || revoked.at < (factorAt ?? 0) || revoked.by === digestOf(loginSecret)))
    return undefined;
  if (isEnrolled(factors))
    return new SignetError(
      'FRESH_LOGIN_NEEDED',
      'The user has a second factor, and this login has not used one since a factor was last removed.',
    );
  // The user has no factor yet. Adding the first needs either self-service enrolment or a valid invitation link.
  if (idp.secondFactor?.enrolment === 'selfService') return undefined;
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
  requester: ChangeRequester,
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

/** Adds a factor. For a first factor, it also creates recovery codes and returns them. */
async function applyAddition(
  idp: AuthnEndpoint,
  requester: ChangeRequester,
  description: string,
  context: RequestContext,
  edit: (factors: Factors) => Factors | Promise<Factors>,
): Promise<string[] | undefined> {
  let codes: string[] | undefined;
  await applyChange(idp, requester, `${description} added`, context, async (factors) => {
    codes = isEnrolled(factors) ? undefined : newRecoveryCodes();
    const edited = { ...(await edit(factors)), ...NO_WRONG_CODES };
    // A first factor clears `provenAt`, because the users of those sources have used only factors that are now gone.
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
  /** The recovery codes, which must be shown to the user now. Only a first factor comes with them. */
  readonly recoveryCodes?: readonly string[];
}

async function addTotp(
  idp: AuthnEndpoint,
  requester: ChangeRequester,
  code: string,
  context: RequestContext,
): Promise<AddedFactor> {
  const { now } = context;
  const { policy } = new FactorStore(idp, context);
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
  requester: ChangeRequester,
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

/** Removes a factor. `id` is a passkey's ID, or "app". */
export function removeFactor(
  idp: AuthnEndpoint,
  requester: ChangeRequester,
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
  requester: ChangeRequester,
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
 * Returns a link with which this user can add a first factor after entering their password. It replaces any earlier
 * link.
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
