import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { type AppOffer, offerApp } from '../factors/app.js';
import { type FactorAnswer, objectionToChange } from '../factors/changes.js';
import { acceptCode } from '../factors/codes.js';
import {
  afterAnswer,
  creationOptions,
  type PasskeyOptions,
  readAnswer,
  requestOptions,
  shownIn,
} from '../factors/passkeys.js';
import { isEnrolled } from '../factors/records.js';
import type { ShownFactor } from '../factors/shown.js';
import { Vault } from '../factors/vault.js';
import { suits } from '../idp/session.js';
import { recordRequirement } from '../saml/audit.js';
import type { Exchange } from '../saml/exchange.js';
import { dropPendingLogin } from '../sessions/pending-logins.js';
import { ownIdOf } from '../users/directory.js';
import type { User } from '../users/source.js';
import { type Form, formFor, type Goal, held, wishesFor } from './goal.js';
import type { Progress } from './progress.js';

export interface FactorForm extends Form {
  readonly kind: 'factor-form';
  readonly user: string;
  readonly hasApp: boolean;
  readonly passkey?: PasskeyOptions;
  /** The login is half finished, so the user can go back to the password. */
  readonly canCancel: boolean;
}

export interface EnrolForm extends Form {
  readonly kind: 'enrol-form';
  readonly user: string;
  readonly app: AppOffer;
  readonly passkey?: PasskeyOptions;
  readonly canCancel: boolean;
}

/** The form for the user’s factor, or for setting up their first. Undefined if that takes a newer password. */
export async function askForFactor(
  idp: IdpEndpoint,
  asked: Goal,
  progress: Progress,
  exchange: Exchange,
): Promise<FactorForm | EnrolForm | undefined> {
  const { user, session, loginSecret } = progress;
  exchange.audit.user = user.id;
  recordRequirement(exchange, 'second factor');
  if (wishesFor(asked).isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'The login needs a second factor, and the request forbids asking.',
    );
  const vault = new Vault(idp, exchange);
  const [{ policy }, factors] = [vault, await vault.of(user)];
  const objection = isEnrolled(factors) ? undefined : objectionToChange(idp, factors, progress, exchange);
  if (objection?.code === 'FRESH_LOGIN_NEEDED') return undefined;
  if (objection) {
    // So that the next page takes a password again, perhaps someone else’s.
    await dropPendingLogin(idp, exchange);
    const isSpsWish =
      objection.code === 'SECOND_FACTOR_MISSING' && !suits(idp, wishesFor(asked), progress.authentication);
    throw isSpsWish ? objection.disguisedAs('AUTHN_CONTEXT_UNAVAILABLE') : objection;
  }
  const form = {
    ...formFor(idp, await held(idp, asked, exchange), exchange),
    user: ownIdOf(user),
    canCancel: !session,
  };
  const ceremony = { idp, policy, csrf: form.csrf, now: exchange.now };
  if (!isEnrolled(factors)) {
    const passkey = policy.allowsPasskeys ? creationOptions(ceremony, user, factors) : undefined;
    return { kind: 'enrol-form', ...form, app: await offerApp(policy, factors, loginSecret), passkey };
  }
  const passkey = factors.passkeys.length > 0 ? requestOptions(ceremony, factors.passkeys) : undefined;
  return { kind: 'factor-form', ...form, hasApp: factors.app !== undefined, passkey };
}

/** Returns only if the user has shown one of their factors. */
export async function proveFactor(
  idp: IdpEndpoint,
  user: User,
  { csrf, code, passkey }: FactorAnswer,
  exchange: Exchange,
): Promise<ShownFactor> {
  if (passkey === undefined) return acceptCode(idp, user, code, exchange);
  const vault = new Vault(idp, exchange);
  const answer = readAnswer(passkey);
  const ceremony = { idp, policy: vault.policy, csrf, now: exchange.now };
  const factors = await vault.update(user, async (before) =>
    vault.provenBy(user, await afterAnswer(ceremony, before, answer, false)),
  );
  return shownIn(factors, answer);
}
