import type { IdpEndpoint, SecondFactor } from '../config/model.js';
import { SignetError } from '../errors.js';
import { afterAnswer, readAnswer, requestOptions, shownIn } from '../factors/passkeys.js';
import { Vault } from '../factors/vault.js';
import { recordEvent } from '../saml/audit.js';
import { multiFactorContext } from '../saml/parts/authn-context.js';
import type { Exchange } from '../saml/exchange.js';
import { ownIdOf } from '../users/directory.js';
import { wouldReach } from './goal.js';
import type { LoginMethod, Proof } from './method.js';
import { forgetWrongPasswords } from './password/throttle.js';

export function passkeyMethod(idp: IdpEndpoint, policy: SecondFactor): LoginMethod {
  return {
    // It earns no password class, which some SPs insist on.
    canReach: (goal) => wouldReach(idp, goal, { instant: 0, ...multiFactorContext() }),
    offer: ({ csrf }, now) => ({ kind: 'passkey', options: requestOptions({ idp, policy, csrf, now }) }),
  };
}

/** A passkey that has verified its user is two factors by itself. */
export async function provePasskey(idp: IdpEndpoint, csrf: string, json: string, exchange: Exchange): Promise<Proof> {
  const { now, audit } = exchange;
  const vault = new Vault(idp, exchange);
  const answer = readAnswer(json);
  const ceremony = { idp, policy: vault.policy, csrf, now };
  const known = await vault.byHandle(answer.response.userHandle ?? '');
  if (!known) throw new SignetError('PASSKEY_INVALID', 'It names no account that has factors.');
  // Before the directory is asked, so that a stranger cannot put it to work.
  await afterAnswer(ceremony, known, answer, true);
  audit.user = known.owner.id;
  const user = await vault.userOf(known);
  if (!user) throw new SignetError('PASSKEY_INVALID', 'Its user is gone, or may not log in.');
  const factors = await vault.update(user, (before) => afterAnswer(ceremony, before, answer, true));
  recordEvent(exchange, { event: 'authentication', user: user.id, method: 'passkey' });
  // An application’s users are counted by name.
  await Promise.all([user, ownIdOf(user)].map((account) => forgetWrongPasswords(idp, account, exchange)));
  const factor = shownIn(factors, answer);
  const { passwordVersion } = user;
  return { user, authentication: { instant: now, factorAt: now, factor, passwordVersion, ...multiFactorContext() } };
}
