import { formatInstant } from '../base/text.js';
import { digestOf, sameSecret } from '../base/tokens.js';
import type { SpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Exchange } from '../saml/exchange.js';
import { refuseIfSpent } from '../saml/inbound/replay.js';
import { proofPurpose, type SentRequest, sentRequests } from './request.js';
import { type Candidate, usesOf } from './response.js';

export function checkUnsolicitedAllowed(sp: SpEndpoint, issuer: string, now: number): void {
  if (sp.peers.require(issuer, now).settings.allowUnsolicitedResponses) return;
  throw new SignetError(
    'UNSOLICITED_REFUSED',
    'No signed part of the Response has an InResponseTo, and allowUnsolicitedResponses is off.',
  );
}

function checkUnsolicited(sp: SpEndpoint, { identity, issuedAt }: Candidate, { store, now }: Exchange): void {
  checkUnsolicitedAllowed(sp, identity.issuer, now);
  if (issuedAt >= store.remembersSince) return;
  throw new SignetError('UNSOLICITED_BEFORE_START', undefined, {
    expected: `${formatInstant(store.remembersSince)} or later`,
    received: formatInstant(issuedAt),
  });
}

function checkSolicited(
  sp: SpEndpoint,
  { identity, inResponseTo }: Candidate,
  sent: SentRequest | undefined,
  now: number,
): SentRequest {
  if (!sent) throw new SignetError('REQUEST_UNKNOWN', undefined, { received: inResponseTo });
  const { entityId } = sp.peers.require(identity.issuer, now);
  if (sent.idp !== entityId && !(sent.isEcp && sent.idp === '')) {
    throw new SignetError('ISSUER_MISMATCH', 'The request went to another IdP.', {
      expected: sent.idp,
      received: identity.issuer,
    });
  }
  const { authnInstant = 0 } = identity;
  if (!sent.forceAuthn || authnInstant + 1000 + sp.clockSkewSeconds * 1000 > sent.sentAt) return sent;
  throw new SignetError('AUTHN_NOT_FRESH', undefined, {
    expected: `an AuthnInstant from ${formatInstant(sent.sentAt)} on`,
    received: formatInstant(authnInstant),
  });
}

/** The request that the Response answers, or undefined for an unsolicited one that is allowed. */
export async function matchRequest(
  sp: SpEndpoint,
  candidate: Candidate,
  exchange: Exchange,
): Promise<SentRequest | undefined> {
  const { checks, store, now } = exchange;
  for (const use of usesOf(candidate)) await refuseIfSpent(sp, use, exchange);
  if (!candidate.inResponseTo)
    return void checks.run(
      'InResponseTo',
      () => checkUnsolicited(sp, candidate, exchange),
      () => 'unsolicited, which is allowed',
    );
  const sent = await sentRequests.get(store, [sp.id, candidate.inResponseTo]);
  return checks.run('InResponseTo', () => checkSolicited(sp, candidate, sent, now));
}

/** No page can make a browser send PAOS, so only there may a RelayState stand in for a cookie. */
export function begunHere(
  { inResponseTo = '', isEcp, relayState = '' }: Candidate,
  sent: SentRequest,
  { browser }: Exchange,
): boolean {
  return sent.isEcp
    ? isEcp === true && sameSecret(digestOf(relayState), sent.proof)
    : browser.holds(proofPurpose(inResponseTo), sent.proof);
}
