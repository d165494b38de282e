import type { RequestContext } from '../../saml/context.js';
import { rejectIfUsed } from '../../saml/inbound/replay.js';
import { SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import { digestOf, sameSecret } from '../../util/tokens.js';
import { browserBindingPurpose, type SentRequest, sentRequests } from '../authn-request.js';
import type { SpEndpoint } from '../endpoint.js';
import { replayRecordsOf, type ValidatedResponse } from './validate-response.js';

export function checkUnsolicitedAllowed(sp: SpEndpoint, issuer: string, now: number): void {
  if (sp.peers.require(issuer, now).settings.allowUnsolicitedResponses) return;
  throw new SignetError(
    'UNSOLICITED_REFUSED',
    'No signed part of the Response has an InResponseTo, and allowUnsolicitedResponses is off.',
  );
}

/**
 * Throws unless the IdP is allowed to send unsolicited Responses. A Response that was issued before the store began to
 * keep records, as after a restart with the memory store, is refused too. It could have been used already, and the
 * record of that use would be lost.
 */
function checkUnsolicitedResponse(
  sp: SpEndpoint,
  { identity, issuedAt }: ValidatedResponse,
  { store, now }: RequestContext,
): void {
  checkUnsolicitedAllowed(sp, identity.issuer, now);
  if (issuedAt >= store.recordsCompleteSince) return;
  throw new SignetError('UNSOLICITED_BEFORE_START', undefined, {
    expected: `${formatInstant(store.recordsCompleteSince)} or later`,
    received: formatInstant(issuedAt),
  });
}

/**
 * Throws unless the request is outstanding and went to this IdP. If the request had ForceAuthn, the user must also have
 * authenticated after it was sent.
 */
function checkSolicited(
  sp: SpEndpoint,
  { identity, inResponseTo }: ValidatedResponse,
  sent: SentRequest | undefined,
  now: number,
): SentRequest {
  if (!sent) throw new SignetError('REQUEST_UNKNOWN', undefined, { received: inResponseTo });
  const { entityId, settings } = sp.peers.require(identity.issuer, now);
  // `sent.idp` is '' if the ECP client was free to choose any IdP.
  if (sent.idp !== entityId && !(sent.isEcp && sent.idp === '')) {
    throw new SignetError('ISSUER_MISMATCH', 'The request went to another IdP.', {
      expected: sent.idp,
      received: identity.issuer,
    });
  }
  // A missing AuthnInstant counts as 0, so it never satisfies ForceAuthn.
  const { authnInstant = 0 } = identity;
  // The IdP's own setting counts too, because the request of an ECP client may have been made for no particular IdP.
  const forceAuthn = sent.forceAuthn || settings.authnRequest?.forceAuthn;
  // One second is added to the clock skew, because an IdP may round AuthnInstant down to a whole second.
  if (!forceAuthn || authnInstant + 1000 + sp.clockSkewSeconds * 1000 > sent.sentAt) return sent;
  throw new SignetError('AUTHN_NOT_FRESH', undefined, {
    expected: `an AuthnInstant from ${formatInstant(sent.sentAt)} on`,
    received: formatInstant(authnInstant),
  });
}

/** Returns the AuthnRequest that the Response answers, or undefined for an unsolicited Response that is allowed. */
export async function matchRequest(
  sp: SpEndpoint,
  validated: ValidatedResponse,
  context: RequestContext,
): Promise<SentRequest | undefined> {
  const { checks, store, now } = context;
  for (const record of replayRecordsOf(validated)) await rejectIfUsed(sp, record, context);
  if (!validated.inResponseTo)
    return void checks.run(
      'InResponseTo',
      () => checkUnsolicitedResponse(sp, validated, context),
      () => 'unsolicited, which is allowed',
    );
  const sent = await sentRequests.get(store, [sp.id, validated.inResponseTo]);
  return checks.run('InResponseTo', () => checkSolicited(sp, validated, sent, now));
}

/**
 * True if the client that delivers the Response is the one that started the login. A browser proves this with a secret
 * cookie, and an ECP client with the secret RelayState that it was given. The RelayState is enough only on the PAOS
 * binding, because an attacker's page can make a victim's browser post a RelayState, but cannot make it send PAOS.
 */
export function isFromRequestingClient(
  { inResponseTo = '', isEcp, relayState = '' }: ValidatedResponse,
  sent: SentRequest,
  { browser }: RequestContext,
): boolean {
  return sent.isEcp
    ? isEcp === true && sameSecret(digestOf(relayState), sent.proof)
    : browser.isTokenOfThisBrowser(browserBindingPurpose(inResponseTo), sent.proof);
}
