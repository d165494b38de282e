import type { IdpEndpoint } from '../config/model.js';
import type { RequestContext } from '../saml/context.js';
import { isMultiFactor, MULTI_FACTOR, multiFactorContext } from '../saml/parts/authn-context.js';
import type { AuthnResult } from './login-method.js';
import type { LoginState } from './login-state.js';
import { factorChangeDenial } from './mfa/changes.js';
import { FactorStore } from './mfa/factor-store.js';
import { isEnrolled } from './mfa/records.js';
import type { UsedFactor } from './mfa/used-factor.js';
import type { Authentication } from './session.js';
import type { User } from './sources/source.js';
import { CHANGE_ACCOUNT, type LoginTransaction, satisfies, wishesFor } from './transaction.js';

/** Another provider answers for its own users’ factors. */
const canStepUp = ({ secondFactor }: IdpEndpoint, authentication: Authentication): boolean =>
  secondFactor !== undefined && !authentication.upstream && !isMultiFactor(authentication);

const hasFactor = async (idp: IdpEndpoint, user: User, context: RequestContext): Promise<boolean> =>
  isEnrolled(await new FactorStore(idp, context).load(user));

/** The time of the login stays that of the password, which is the older of the two. */
export function withFactor(
  idp: IdpEndpoint,
  authentication: Authentication,
  now: number,
  factor?: UsedFactor,
): Authentication {
  return {
    ...authentication,
    ...(canStepUp(idp, authentication) && multiFactorContext(authentication.contextClass)),
    factorAt: now,
    factor,
    firstFactor: authentication.firstFactor ?? authentication.factor,
  };
}

/** Whether `secondFactor.required` lets this login count for nothing yet. It is asked at each use of a session too. */
export async function requiresSecondFactor(
  idp: IdpEndpoint,
  { user, authentication }: AuthnResult,
  context: RequestContext,
): Promise<boolean> {
  const required = canStepUp(idp, authentication) && idp.secondFactor?.required;
  return required === 'always' || (required === 'whenEnrolled' && (await hasFactor(idp, user, context)));
}

/** The request would settle for less, but lists a multi-factor class first. */
function prefersFactor(transaction: LoginTransaction): boolean {
  const { context, isPassive } = wishesFor(transaction);
  return !isPassive && context?.comparison === 'exact' && MULTI_FACTOR.includes(context.classes[0] ?? '');
}

/** A factor that was shown before one was removed, or before a reset, no longer allows changes. */
async function isOvertaken(
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<boolean> {
  if (transaction.handle !== CHANGE_ACCOUNT || state.authentication.factorAt === undefined || !idp.secondFactor)
    return false;
  const factors = await new FactorStore(idp, context).load(state.user);
  return factorChangeDenial(idp, factors, state, context)?.code === 'FRESH_LOGIN_NEEDED';
}

/** What a login still lacks for a goal. */
export async function lackOf(
  idp: IdpEndpoint,
  transaction: LoginTransaction,
  state: LoginState,
  context: RequestContext,
): Promise<'nothing' | 'factor' | 'another login'> {
  const { user, authentication } = state;
  const isEnough = satisfies(idp, transaction, authentication);
  if (!canStepUp(idp, authentication))
    return isEnough && !(await isOvertaken(idp, transaction, state, context)) ? 'nothing' : 'another login';
  if (await requiresSecondFactor(idp, state, context)) return 'factor';
  if (!isEnough)
    return satisfies(idp, transaction, withFactor(idp, authentication, context.now)) ? 'factor' : 'another login';
  const isWanted = transaction.handle === CHANGE_ACCOUNT || prefersFactor(transaction);
  return isWanted && (await hasFactor(idp, user, context)) ? 'factor' : 'nothing';
}
