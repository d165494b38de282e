import type { IdpEndpoint } from '../config/model.js';
import { objectionToChange } from '../factors/changes.js';
import { isEnrolled } from '../factors/records.js';
import type { ShownFactor } from '../factors/shown.js';
import { Vault } from '../factors/vault.js';
import type { Authentication } from '../idp/session.js';
import { isMultiFactor, MULTI_FACTOR, multiFactorContext } from '../saml/parts/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import type { User } from '../users/source.js';
import { CHANGE_ACCOUNT, type Goal, wishesFor, wouldReach } from './goal.js';
import type { Proof } from './method.js';
import type { Progress } from './progress.js';

/** Another provider answers for its own users’ factors. */
const canStepUp = ({ secondFactor }: IdpEndpoint, authentication: Authentication): boolean =>
  secondFactor !== undefined && !authentication.upstream && !isMultiFactor(authentication);

const hasFactor = async (idp: IdpEndpoint, user: User, exchange: Exchange): Promise<boolean> =>
  isEnrolled(await new Vault(idp, exchange).of(user));

/** The time of the login stays that of the password, which is the older of the two. */
export function withFactor(
  idp: IdpEndpoint,
  authentication: Authentication,
  now: number,
  factor?: ShownFactor,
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
export async function owesFactor(
  idp: IdpEndpoint,
  { user, authentication }: Proof,
  exchange: Exchange,
): Promise<boolean> {
  const required = canStepUp(idp, authentication) && idp.secondFactor?.required;
  return required === 'always' || (required === 'whenEnrolled' && (await hasFactor(idp, user, exchange)));
}

/** The request would settle for less, but lists a multi-factor class first. */
function prefersFactor(goal: Goal): boolean {
  const { context, isPassive } = wishesFor(goal);
  return !isPassive && context?.comparison === 'exact' && MULTI_FACTOR.includes(context.classes[0] ?? '');
}

/** A factor that was shown before one was removed, or before a reset, no longer allows changes. */
async function isOvertaken(idp: IdpEndpoint, goal: Goal, progress: Progress, exchange: Exchange): Promise<boolean> {
  if (goal.handle !== CHANGE_ACCOUNT || progress.authentication.factorAt === undefined || !idp.secondFactor)
    return false;
  const factors = await new Vault(idp, exchange).of(progress.user);
  return objectionToChange(idp, factors, progress, exchange)?.code === 'FRESH_LOGIN_NEEDED';
}

/** What a login still lacks for a goal. */
export async function lackOf(
  idp: IdpEndpoint,
  goal: Goal,
  progress: Progress,
  exchange: Exchange,
): Promise<'nothing' | 'factor' | 'another login'> {
  const { user, authentication } = progress;
  const isEnough = wouldReach(idp, goal, authentication);
  if (!canStepUp(idp, authentication))
    return isEnough && !(await isOvertaken(idp, goal, progress, exchange)) ? 'nothing' : 'another login';
  if (await owesFactor(idp, progress, exchange)) return 'factor';
  if (!isEnough)
    return wouldReach(idp, goal, withFactor(idp, authentication, exchange.now)) ? 'factor' : 'another login';
  const isWanted = goal.handle === CHANGE_ACCOUNT || prefersFactor(goal);
  return isWanted && (await hasFactor(idp, user, exchange)) ? 'factor' : 'nothing';
}
