import type { RequestContext } from '../saml/context.js';
import {
  isMultiFactor,
  isMultiFactorClass,
  multiFactorContext,
  withPhishingResistance,
} from '../saml/parts/authn-context.js';
import type { AuthnEndpoint } from './endpoint.js';
import type { AuthnResult } from './login-method.js';
import type { LoginState } from './login-state.js';
import { factorChangeDenial } from './mfa/changes.js';
import { FactorStore } from './mfa/factor-store.js';
import { isEnrolled } from './mfa/records.js';
import type { UsedFactor } from './mfa/used-factor.js';
import { type LoginRequirements, meetsRequirements } from './requirements.js';
import type { Authentication } from './session.js';
import type { User } from './sources/source.js';
import { MANAGE_ACCOUNT, type LoginTransaction } from './transaction.js';

/**
 * True if Signet can step up the login, which means adding a second factor to make it a multi-factor login. A login
 * through an upstream provider cannot be stepped up here, because that provider holds the user's factors.
 */
const canStepUp = ({ secondFactor }: AuthnEndpoint, authentication: Authentication): boolean =>
  secondFactor !== undefined && !authentication.upstream && !isMultiFactor(authentication);

const hasSecondFactor = async (idp: AuthnEndpoint, user: User, context: RequestContext): Promise<boolean> =>
  isEnrolled(await new FactorStore(idp, context).load(user));

/**
 * Returns the authentication with a second factor added. Its `instant` remains the time of the original login. `factor`
 * is the second factor that has just been used. `isPhishingResistant` says that it is a passkey which the user already
 * had. Registering a passkey does not count, because whoever has phished the password can do that too.
 */
export function withFactor(
  idp: AuthnEndpoint,
  authentication: Authentication,
  now: number,
  factor?: UsedFactor,
  isPhishingResistant = false,
): Authentication {
  const context = canStepUp(idp, authentication) ? multiFactorContext(authentication.contextClass) : authentication;
  return {
    ...authentication,
    ...withPhishingResistance(context, isPhishingResistant),
    factorAt: now,
    factor,
    // Despite its stored name, `firstFactor` is not the password but the earliest second factor that the session used.
    // It is kept so that removing that factor still ends the session.
    firstFactor: authentication.firstFactor ?? authentication.factor,
  };
}

/** True if the login would meet the requirements after a passkey is used, and after no other factor. */
export function needsPasskey(
  idp: AuthnEndpoint,
  requirements: LoginRequirements,
  authentication: Authentication,
): boolean {
  if (!requirements.context || !idp.secondFactor?.allowsPasskeys || authentication.upstream) return false;
  const sufficesWith = (isPasskey: boolean): boolean =>
    meetsRequirements(idp, requirements, withFactor(idp, authentication, 0, undefined, isPasskey));
  return !sufficesWith(false) && sufficesWith(true);
}

/**
 * True if `secondFactor.required` demands a second factor that this login lacks. This is checked at login, and again
 * whenever a session is used to log in.
 */
export async function requiresSecondFactor(
  idp: AuthnEndpoint,
  { user, authentication }: AuthnResult,
  context: RequestContext,
): Promise<boolean> {
  const requiredWhen = canStepUp(idp, authentication) && idp.secondFactor?.required;
  return requiredWhen === 'always' || (requiredWhen === 'whenEnrolled' && (await hasSecondFactor(idp, user, context)));
}

/**
 * True if the request lists a multi-factor class first, which makes it the preferred class, even if weaker classes
 * follow. A passive request does not count, because it forbids asking the user for a second factor.
 */
function prefersMultiFactor({ context, isPassive }: LoginRequirements): boolean {
  return !isPassive && context?.comparison === 'exact' && isMultiFactorClass(context.classes[0] ?? '');
}

/**
 * True if the user wants to edit their account settings, but the login no longer permits that. Either the login or its
 * second factor is too old, or one of the user's factors has since been removed, or an admin has reset them all. A
 * login without a second factor gives false, because the account page itself then asks for what is missing.
 */
async function mustLogInToEdit(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<boolean> {
  // A handle is normally the ID of an SP's stored request. The fixed handle MANAGE_ACCOUNT instead states the purpose
  // of the login: the user wants to edit their account settings. `factorAt` is unset if no second factor was used.
  if (transaction.handle !== MANAGE_ACCOUNT || state.authentication.factorAt === undefined || !idp.secondFactor)
    return false;
  const factors = await new FactorStore(idp, context).load(state.user);
  return factorChangeDenial(idp, factors, state, context)?.code === 'FRESH_LOGIN_NEEDED';
}

/** Returns what the user must still do before a login is good enough for the transaction. */
export async function whatIsMissing(
  idp: AuthnEndpoint,
  transaction: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<'nothing' | 'second factor' | 'new login'> {
  const { user, authentication } = state;
  const isSufficient = meetsRequirements(idp, transaction.requirements, authentication);
  if (!isSufficient && needsPasskey(idp, transaction.requirements, authentication)) return 'second factor';
  if (!canStepUp(idp, authentication))
    return isSufficient && !(await mustLogInToEdit(idp, transaction, state, context)) ? 'nothing' : 'new login';
  if (await requiresSecondFactor(idp, state, context)) return 'second factor';
  if (!isSufficient)
    return meetsRequirements(idp, transaction.requirements, withFactor(idp, authentication, context.now))
      ? 'second factor'
      : 'new login';
  // The login is sufficient. A user who has a second factor is still asked for it if the purpose of the login is to
  // edit the account settings (the handle MANAGE_ACCOUNT), or if the application prefers a multi-factor login.
  const isFactorPreferred = transaction.handle === MANAGE_ACCOUNT || prefersMultiFactor(transaction.requirements);
  return isFactorPreferred && (await hasSecondFactor(idp, user, context)) ? 'second factor' : 'nothing';
}
