import { enforceLimit } from '../base/limits.js';
import { withShortNames } from '../base/standard-attributes.js';
import { COST } from '../base/work-budget.js';
import type { SpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { requireAccess } from '../peers/access.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import type { Examination } from '../saml/exchange.js';
import { admit, checkVersion, issuerOf } from '../saml/inbound/gate.js';
import type { Message } from '../saml/inbound/message.js';
import { SENDER_VOUCHES } from '../saml/parts/confirmation.js';
import { ENTITY_FORMAT, type NameId } from '../saml/parts/name-id.js';
import { readProxyRestriction } from '../saml/parts/proxy-restriction.js';
import type { Use } from '../saml/inbound/replay.js';
import { requireSuccess } from '../saml/parts/status.js';
import { checkAge, checkWindow } from '../saml/inbound/time.js';
import {
  attribute,
  children,
  type Element,
  optionalChild,
  requiredAttribute,
  requiredChild,
  trimmedAttribute,
} from '../xml/dom.js';
import { payForSessionKeys } from '../sessions/participants.js';
import { requiredInstant } from '../xml/instants.js';
import { acceptAssertions, type AcceptedAssertion } from './assertion.js';
import { afterRules } from './attribute-rules.js';
import { checkAudience, checkUnderstood, confirmBearer, lastConfirmationEnd } from './conditions.js';
import type { Identity } from './identity.js';
import { type Asserted, withinScopes } from './scoped-values.js';
import { checkAuthentication, localIdOf, oddities, readAttributes, readAuthentication } from './statements.js';
import { mergeAttributes, requireOneSubject } from './together.js';

/** A Response that has passed every check that needs no state. */
export interface Candidate {
  readonly identity: Identity;
  /** As the IdP wrote it, for its logout. Only where `identity` has lost it to the scope check. */
  readonly droppedNameId?: NameId;
  readonly use: Use;
  /** Of the assertions after the first. */
  readonly moreUses?: readonly Use[];
  /** Each later refusal must then look like a failure to decrypt. */
  readonly hasUnsignedCbc?: boolean;
  readonly issuedAt: number;
  /** The request that signed content says it answers. Without one it is unsolicited. */
  readonly inResponseTo?: string;
  readonly relayState?: string;
  readonly isEcp?: true;
}

export const usesOf = ({ use, moreUses = [] }: Candidate): Use[] => [use, ...moreUses];

/** One assertion that has met the signature policy, and what it says. */
interface Part extends AcceptedAssertion, Asserted {
  readonly subject: Element;
  readonly conditions: Element | undefined;
  /** It only adds attributes, and a signed Response ties it to the login. */
  readonly isRider: boolean;
}

/** Profiles 4.1.4.2. Under another Format, the same text names something else than the IdP. */
function checkIssuerFormat(parent: Element): void {
  const issuer = optionalChild(parent, 'saml:Issuer');
  const received = (issuer && trimmedAttribute(issuer, 'Format')) ?? ENTITY_FORMAT;
  if (received === ENTITY_FORMAT) return;
  throw new SignetError('ISSUER_MISMATCH', `The Issuer of the ${parent.localName} has a Format other than entity.`, {
    expected: ENTITY_FORMAT,
    received,
    fix: 'Have the IdP leave out the Issuer’s Format, or set it to that URI.',
  });
}

function checkIssuer(assertion: Element, { peer, root }: Message): void {
  for (const parent of [root, assertion]) checkIssuerFormat(parent);
  const received = issuerOf(assertion) ?? 'none';
  if (received === peer.entityId) return;
  throw new SignetError('ISSUER_MISMATCH', 'The Response and its assertion have different issuers.', {
    expected: peer.entityId,
    received,
  });
}

async function readParts(message: Message, examination: Examination): Promise<[Part, ...Part[]]> {
  const parts: Part[] = [];
  for (const { assertion, cover } of await acceptAssertions(message, examination)) {
    examination.checks.run('Assertion issuer', () => checkIssuer(assertion, message));
    const subject = requiredChild(assertion, 'saml:Subject');
    const confirmations = children(subject, 'saml:SubjectConfirmation');
    message.budget.spend(confirmations.length * COST.subjectConfirmation, 'reading its SubjectConfirmations');
    const isUnconfirmed = confirmations.every((node) => trimmedAttribute(node, 'Method') === SENDER_VOUCHES);
    parts.push({
      assertion,
      cover,
      subject,
      conditions: optionalChild(assertion, 'saml:Conditions'),
      nameId: await message.nameIdIn(subject, cover),
      attributes: await readAttributes(assertion, message, cover),
      isRider: isUnconfirmed && message.signed !== undefined && children(assertion, 'saml:AuthnStatement').length === 0,
    });
  }
  // The first must be one that logs the user in, and so is never let off its confirmation.
  const [first, ...rest] = parts.toSorted((a, b) => Number(a.isRider) - Number(b.isRider));
  if (!first) throw new SignetError('ASSERTION_MISSING');
  return [{ ...first, isRider: false }, ...rest];
}

type Steps = Record<string, () => string | void>;

function stepsFor({ assertion, subject, conditions, isRider }: Part, sp: SpEndpoint, now: number, suffix = ''): Steps {
  const steps: Steps = {
    'Assertion version': () => checkVersion(assertion),
    Audience: () => checkAudience(conditions, sp),
    'Bearer confirmation': () =>
      isRider ? 'none, under a signed Response' : attribute(confirmBearer(subject, sp, now), 'Recipient'),
    'Validity period': () => conditions && checkWindow(conditions, sp, now),
    'Assertion age': () => void checkAge(assertion, sp, now),
    Conditions: () => conditions && checkUnderstood(conditions),
  };
  return suffix ? Object.fromEntries(Object.entries(steps).map(([name, step]) => [name + suffix, step])) : steps;
}

/** Anyone can put InResponseTo on an unsigned Response, so there it counts only where nothing is signed at all. */
function answeredRequest(
  { root, signed }: Message,
  parts: readonly Part[],
  sp: SpEndpoint,
  now: number,
): string | undefined {
  const mismatch = (expected = 'none', received = 'none', detail?: string): SignetError =>
    new SignetError('IN_RESPONSE_TO_MISMATCH', detail, { expected, received });
  const outer = attribute(root, 'InResponseTo') || undefined;
  const [answer, ...others] = parts
    .filter(({ isRider }) => !isRider)
    .map(({ subject, cover }) => {
      const inner = attribute(confirmBearer(subject, sp, now), 'InResponseTo') || undefined;
      if (outer && inner && outer !== inner) throw mismatch(inner, outer);
      return inner ?? (signed || !cover ? outer : undefined);
    });
  for (const other of others)
    if (other !== answer) throw mismatch(answer, other, 'The assertions answer different requests.');
  return answer;
}

function useOf({ assertion, subject, cover, isRider }: Part, issuer: string, sp: SpEndpoint, now: number): Use {
  const staleAt = Math.min(checkAge(assertion, sp, now), isRider ? Infinity : lastConfirmationEnd(subject, sp));
  return { issuer, id: requiredAttribute(assertion, 'ID'), staleAt, signed: cover !== undefined };
}

async function examineAssertions(sp: SpEndpoint, message: Message, examination: Examination): Promise<Candidate> {
  const { checks, now, audit, budget } = examination;
  const { peer } = message;
  const parts = await readParts(message, examination);
  const [first, ...rest] = parts;
  const nameIds = parts.map(({ nameId }) => nameId);
  if (rest.length > 0) checks.run('One subject', () => requireOneSubject(nameIds, message.signed !== undefined));
  const asserted = {
    nameId: first.nameId,
    attributes: parts
      .map(({ attributes }) => (sp.standardNames ? withShortNames(attributes) : attributes))
      .reduce(mergeAttributes),
  };
  const { nameId, attributes, dropped, lostUserId } = afterRules(
    sp,
    peer,
    withinScopes(sp, peer, asserted, budget),
    budget,
  );
  const assertions = parts.map(({ assertion }) => assertion);
  const authentication = readAuthentication(assertions, sp.limits);
  payForSessionKeys(asserted.nameId, 1 + (authentication?.moreSessionIndexes?.length ?? 0), budget);
  if (dropped && !lostUserId) checks.warnings.push(dropped);
  checks.warnings.push(...oddities(nameId, attributes));

  checks.all({
    ...rest.reduce(
      (steps, part, at) => ({ ...steps, ...stepsFor(part, sp, now, ` (${at + 2})`) }),
      stepsFor(first, sp, now),
    ),
    Authentication: () => checkAuthentication(authentication, sp, now),
    'User ID': () => {
      if (dropped && lostUserId)
        throw SignetError.from({ ...dropped, message: `${dropped.message} That leaves no user ID.` });
      localIdOf(sp, nameId, attributes);
      return dropped?.message;
    },
  });

  const [issuer, localId] = [peer.entityId, localIdOf(sp, nameId, attributes)];
  const proxyRestriction = readProxyRestriction(parts.flatMap(({ conditions }) => conditions ?? []));
  const { protections, relayState } = message;
  const candidate = {
    identity: { issuer, nameId, localId, attributes, ...authentication, proxyRestriction, protections },
    droppedNameId: nameId ? undefined : asserted.nameId,
    hasUnsignedCbc: message.hasUnsignedCbc || undefined,
    use: useOf(first, issuer, sp, now),
    moreUses: rest.length > 0 ? rest.map((part) => useOf(part, issuer, sp, now)) : undefined,
    issuedAt: Math.min(...assertions.map((assertion) => requiredInstant(assertion, 'IssueInstant'))),
    inResponseTo: answeredRequest(message, parts, sp, now),
    relayState,
    isEcp: message.binding === 'PAOS' || undefined,
  };
  enforceLimit(sp.limits, 'identityBytes', Buffer.byteLength(JSON.stringify(candidate)));
  audit.user = localId;
  audit.isSigned = parts.every(({ cover }) => cover);
  checks.run('Access', () => requireAccess(peer, localId, attributes, budget));
  return candidate;
}

/** Every check that needs no state. The live ACS and `inspect` both run exactly this. */
export async function examineResponse(sp: SpEndpoint, inbound: Inbound, examination: Examination): Promise<Candidate> {
  const { checks } = examination;
  // A failure is reported as such, whatever else is wrong with its message.
  const message = await admit(
    sp,
    inbound,
    'Response',
    examination,
    (authenticated) => void checks.run('Status', () => requireSuccess(authenticated)),
  );
  return message.guardingPlaintext(() => examineAssertions(sp, message, examination));
}
