import { type ErrorCode, SignetError } from '../../util/errors.js';
import { formatInstant } from '../../util/text.js';
import type { Element } from '../../xml/dom.js';
import { optionalInstant, requiredInstant } from '../../xml/instants.js';
import type { LocalParty } from '../endpoint.js';

function clockError(code: ErrorCode, label: string, time: number, now: number, toleranceText: string): SignetError {
  const difference = `${Math.round(Math.abs(now - time) / 1000)} seconds ${time > now ? 'ahead of' : 'behind'} this server’s clock`;
  const expected = `${formatInstant(now)}, the time here, with ${toleranceText}`;
  return new SignetError(code, `${label} is ${difference}.`, { expected, received: formatInstant(time) });
}

const describeSkew = ({ clockSkewSeconds }: LocalParty): string => `clockSkewSeconds ${clockSkewSeconds}`;

/** Checks a message's or assertion's IssueInstant, and returns the time from which it is refused as too old. */
export function checkAgeAndGetExpiry(node: Element, party: LocalParty, now: number): number {
  const issued = requiredInstant(node, 'IssueInstant');
  const label = `The ${node.localName}’s IssueInstant`;
  if (issued > now + party.clockSkewSeconds * 1000)
    throw clockError('MESSAGE_FROM_FUTURE', label, issued, now, describeSkew(party));
  const staleAt = issued + (party.maxMessageAgeSeconds + party.clockSkewSeconds) * 1000;
  if (now < staleAt) return staleAt;
  throw clockError(
    'MESSAGE_EXPIRED',
    label,
    issued,
    now,
    `maxMessageAgeSeconds ${party.maxMessageAgeSeconds} and ${describeSkew(party)}`,
  );
}

/** Checks NotBefore and NotOnOrAfter, where they are present. */
export function checkValidityPeriod(
  node: Element,
  party: LocalParty,
  now: number,
  expiredCode: ErrorCode = 'ASSERTION_EXPIRED',
): void {
  const skew = party.clockSkewSeconds * 1000;
  const [notBefore = -Infinity, notOnOrAfter = Infinity] = [
    optionalInstant(node, 'NotBefore'),
    optionalInstant(node, 'NotOnOrAfter'),
  ];
  if (now + skew < notBefore)
    throw clockError('ASSERTION_NOT_YET_VALID', `NotBefore on ${node.localName}`, notBefore, now, describeSkew(party));
  if (now - skew >= notOnOrAfter)
    throw clockError(expiredCode, `NotOnOrAfter on ${node.localName}`, notOnOrAfter, now, describeSkew(party));
}
