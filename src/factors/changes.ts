import { digestOf, randomToken } from '../base/tokens.js';
import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { recordEvent } from '../saml/audit.js';
import type { Exchange } from '../saml/exchange.js';
import type { User } from '../users/source.js';
import { newAppSecret, stepOf } from './app.js';
import { newRecoveryCodes, NO_WRONG_CODES, recoveryDigest } from './codes.js';
import { newPasskey, readAnswer } from './passkeys.js';
import { type Factors, isEnrolled } from './records.js';
import { shownApp, type ShownFactor, shownPasskey } from './shown.js';
import { Vault } from './vault.js';

/** How long a login counts as fresh. It leaves time to install an app. */
const FRESH_MS = 600_000;
const MAX_PASSKEYS = 20;

export const isFresh = (time: number | undefined, now: number): boolean => time !== undefined && now - time < FRESH_MS;

/** Who is asking for a change, and what they have shown. */
export interface Claimant {
  readonly user: User;
  readonly authentication: { readonly instant: number; readonly factorAt?: number };
  /** Belongs to this one login in this one browser. */
  readonly loginSecret: string;
}

const invitationDigest = (token: string): string => digestOf('invitation', token);

/** The one rule for every change: once there is a factor, a password alone is never enough. */
export function objectionToChange(
  idp: IdpEndpoint,
  factors: Factors,
  { authentication, loginSecret }: Claimant,
  { browser, now }: Exchange,
): SignetError | undefined {
  const { instant, factorAt } = authentication;
  if (!isFresh(instant, now) || instant < (factors.resetAt ?? 0)) return new SignetError('FRESH_LOGIN_NEEDED');
  // Another login may have shown the very factor that has been taken away since.
  const { revoked } = factors;
  if (isFresh(factorAt, now) && (!revoked || revoked.at < (factorAt ?? 0) || revoked.by === digestOf(loginSecret)))
    return undefined;
  if (isEnrolled(factors))
    return new SignetError(
      'FRESH_LOGIN_NEEDED',
      'The user has a second factor, and this login has not shown it since the last was removed.',
    );
  if (idp.secondFactor?.enrolment === 'selfService') return undefined;
  const [token, { invitation }] = [browser.cookie(idp, 'invitation'), factors];
  if (token === undefined) return new SignetError('SECOND_FACTOR_MISSING');
  return invitation?.digest === invitationDigest(token) && now < invitation.expiresAt
    ? undefined
    : new SignetError('INVITATION_INVALID');
}

const takesAway = (before: Factors, after: Factors): boolean =>
  (before.app !== undefined && after.app !== before.app) ||
  after.passkeys.length < before.passkeys.length ||
  before.recoveryCodes.some((digest) => !after.recoveryCodes.includes(digest));

/** The rule is applied to the very record that is replaced, so a factor that was added meanwhile counts. */
async function change(
  idp: IdpEndpoint,
  claimant: Claimant,
  what: string,
  exchange: Exchange,
  edit: (factors: Factors) => Factors | Promise<Factors>,
): Promise<void> {
  await new Vault(idp, exchange).update(claimant.user, async (factors) => {
    const objection = objectionToChange(idp, factors, claimant, exchange);
    if (objection) throw objection;
    const edited = await edit(factors);
    const revoked = takesAway(factors, edited)
      ? { at: exchange.now, by: digestOf(claimant.loginSecret) }
      : factors.revoked;
    return { ...edited, revoked, revision: factors.revision + 1, invitation: undefined };
  });
  recordEvent(exchange, { event: 'account', user: claimant.user.id, change: what });
}

const withRecoveryCodes = (factors: Factors, codes: readonly string[]): Factors => ({
  ...factors,
  recoveryCodes: codes.map(recoveryDigest),
  recoveryCodesId: randomToken(),
});

/** A first factor comes with recovery codes, which are returned. */
async function add(
  idp: IdpEndpoint,
  claimant: Claimant,
  what: string,
  exchange: Exchange,
  edit: (factors: Factors) => Factors | Promise<Factors>,
): Promise<string[] | undefined> {
  let codes: string[] | undefined;
  await change(idp, claimant, `${what} added`, exchange, async (factors) => {
    codes = isEnrolled(factors) ? undefined : newRecoveryCodes();
    const edited = { ...(await edit(factors)), ...NO_WRONG_CODES };
    // Other sources proved the earlier factors, not this one.
    return codes
      ? { ...withRecoveryCodes(edited, codes), enrolledBy: idp.secondFactor?.enrolment, provenAt: undefined }
      : edited;
  });
  if (exchange.browser.cookie(idp, 'invitation')) exchange.browser.setCookie(idp, 'invitation', undefined);
  return codes;
}

/** What a form sent: a code or a passkey’s answer, with a CSRF token that has been checked. */
export interface FactorAnswer {
  readonly csrf: string;
  readonly code: string;
  readonly passkey?: string;
}

export interface AddedFactor {
  readonly factor: ShownFactor;
  /** The user must see these now. Only a first factor comes with them. */
  readonly recoveryCodes?: readonly string[];
}

async function addApp(idp: IdpEndpoint, claimant: Claimant, code: string, exchange: Exchange): Promise<AddedFactor> {
  const { now } = exchange;
  const { policy } = new Vault(idp, exchange);
  let app = { secret: '', lastStep: 0, addedAt: now };
  const recoveryCodes = await add(idp, claimant, 'app', exchange, async (factors) => {
    const secret = await newAppSecret(policy, factors, claimant.loginSecret);
    const lastStep = await stepOf(code, secret, now);
    if (lastStep === undefined) throw new SignetError('CODE_INVALID');
    app = { secret, lastStep, addedAt: now };
    return { ...factors, app };
  });
  return { factor: shownApp(app), recoveryCodes };
}

/** An app takes the place of any earlier one. */
export async function addFactor(
  idp: IdpEndpoint,
  claimant: Claimant,
  { csrf, code, passkey }: FactorAnswer,
  exchange: Exchange,
): Promise<AddedFactor> {
  if (passkey === undefined) return addApp(idp, claimant, code, exchange);
  const { now, browser } = exchange;
  const { policy } = new Vault(idp, exchange);
  const added = await newPasskey({ idp, policy, csrf, now }, readAnswer(passkey), browser.description);
  const recoveryCodes = await add(idp, claimant, 'passkey', exchange, (factors) => {
    if (factors.passkeys.length >= MAX_PASSKEYS)
      throw new SignetError('TOO_MANY_PASSKEYS', `The user has ${MAX_PASSKEYS} passkeys.`);
    if (factors.passkeys.some(({ id }) => id === added.id))
      throw new SignetError('PASSKEY_INVALID', 'The account already has this passkey.');
    return { ...factors, passkeys: [...factors.passkeys, added] };
  });
  return { factor: shownPasskey(added), recoveryCodes };
}

/** `id`: a passkey’s, or "app". */
export function removeFactor(idp: IdpEndpoint, claimant: Claimant, id: string, exchange: Exchange): Promise<void> {
  return change(idp, claimant, id === 'app' ? 'app removed' : 'passkey removed', exchange, (factors) => {
    if (id === 'app' ? !factors.app : !factors.passkeys.some((passkey) => passkey.id === id))
      throw new SignetError('FACTOR_UNKNOWN');
    const rest =
      id === 'app'
        ? { ...factors, app: undefined }
        : { ...factors, passkeys: factors.passkeys.filter((passkey) => passkey.id !== id) };
    if (isEnrolled(rest)) return rest;
    if (idp.secondFactor?.required === 'always') throw new SignetError('SECOND_FACTOR_NEEDED');
    return { ...rest, recoveryCodes: [] };
  });
}

export async function renewRecoveryCodes(idp: IdpEndpoint, claimant: Claimant, exchange: Exchange): Promise<string[]> {
  const codes = newRecoveryCodes();
  await change(idp, claimant, 'recovery codes renewed', exchange, (factors) => {
    if (!isEnrolled(factors))
      throw new SignetError('REQUEST_INVALID', 'There is no factor for recovery codes to stand in for.');
    return withRecoveryCodes(factors, codes);
  });
  return codes;
}

/** A link that lets this user, with their password, add a first factor. It takes the place of any earlier link. */
export async function invite(
  idp: IdpEndpoint,
  user: User,
  context: Pick<Exchange, 'store' | 'endpoints'>,
  expiresAt: number,
): Promise<string> {
  const token = randomToken();
  await new Vault(idp, context).update(user, (factors) => {
    if (isEnrolled(factors))
      throw new SignetError('CONFIG_CONFLICT', `${user.id} already has a second factor.`, {
        fix: 'If it is lost, run signet user reset-factors.',
      });
    return { ...factors, invitation: { digest: invitationDigest(token), expiresAt } };
  });
  return withQuery(idp.urls.invitation, { token });
}
