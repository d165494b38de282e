import { memoize } from '../base/memo.js';
import type { IdpEndpoint } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import { hintIn } from '../idp/asked-subject.js';
import { usableHint } from '../saml/bindings/inbound.js';
import type { Exchange } from '../saml/exchange.js';
import type { Delivery } from '../saml/outbound/messages.js';
import { appSessionMethod } from './app-session.js';
import { brokerMethod } from './broker.js';
import { type Form, formFor, type Goal, held, wishesFor } from './goal.js';
import type { Choice, LoginMethod, Offer, Proof, UpstreamChoice } from './method.js';
import { oidcMethod } from './oidc/method.js';
import { passkeyMethod } from './passkey.js';
import { passwordMethod } from './password/method.js';

/** In the order in which the login page shows them. */
const methodsOf = memoize((idp: IdpEndpoint): LoginMethod[] => {
  const { users, secondFactor } = idp;
  const own =
    users.withPasswords.length > 0
      ? [passwordMethod(idp), ...(secondFactor?.allowsPasskeys ? [passkeyMethod(idp, secondFactor)] : [])]
      : [];
  const upstream = users.sources.flatMap((listed) => {
    const { source } = listed;
    if (source.kind === 'app-session') return appSessionMethod(idp, listed, source);
    return source.kind === 'broker'
      ? brokerMethod(idp, listed, source)
      : source.kind === 'oidc'
        ? oidcMethod(idp, listed, source)
        : [];
  });
  return [...own, ...upstream];
});

export interface LoginForm extends Form {
  readonly kind: 'login-form';
  readonly offers: readonly Offer[];
  readonly username?: string;
}

/** If none can reach the goal, they are all left, so that the refusal gives the true reason. */
function methodsFor(idp: IdpEndpoint, goal: Goal): LoginMethod[] {
  const able = methodsOf(idp).filter((method) => method.canReach(goal));
  return able.length > 0 ? able : methodsOf(idp);
}

export const recognise = async (
  idp: IdpEndpoint,
  goal: Goal,
  choice: Choice,
  exchange: Exchange,
): Promise<Proof | undefined> =>
  methodsOf(idp)
    .find((method) => 'recognise' in method)
    ?.recognise?.(goal, choice, exchange);

export const hasSeveralMethods = (idp: IdpEndpoint): boolean => methodsOf(idp).length > 1;

export function loginForm(idp: IdpEndpoint, goal: Goal, exchange: Exchange, username?: string): LoginForm {
  const form = formFor(idp, goal, exchange);
  return {
    kind: 'login-form',
    ...form,
    username,
    offers: methodsFor(idp, goal).map((method) => method.offer(form, exchange.now)),
  };
}

/** Shows the login page, or goes straight to the provider that was chosen or is the only one. */
export async function askToLogIn(
  idp: IdpEndpoint,
  asked: Goal,
  choice: Choice,
  exchange: Exchange,
): Promise<Delivery | UpstreamChoice | LoginForm> {
  const [wishes, methods] = [wishesFor(asked), methodsFor(idp, asked)];
  const chosen =
    methods.length === 1 ? methods[0] : methods.find(({ source }) => source !== undefined && source === choice.source);
  // Among several sources, trying one unasked could log in someone whom the user did not mean.
  if (wishes.isPassive && (!chosen?.depart || hasSeveralMethods(idp)))
    throw new SignetError('PASSIVE_LOGIN_IMPOSSIBLE');
  const goal = await held(idp, asked, exchange);
  const hint = usableHint(hintIn(wishes)) ?? wishes.loginHint ?? choice.hint;
  if (!chosen?.depart) return loginForm(idp, goal, exchange, hint);
  const step = await chosen.depart(goal, { ...choice, hint }, exchange).catch(refusal);
  if (!(step instanceof SignetError)) return step;
  if (methods.length === 1) throw step;
  return { ...loginForm(idp, goal, exchange), error: (exchange.audit.refusal = step) };
}
