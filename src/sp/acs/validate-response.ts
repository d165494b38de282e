import { requireAccess } from '../../federation/peers/access.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import type { ValidationContext } from '../../saml/context.js';
import { checkVersion, issuerOf, validateMessage } from '../../saml/inbound/gate.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import type { ReplayRecord } from '../../saml/inbound/replay.js';
import { checkAgeAndGetExpiry, checkValidityPeriod } from '../../saml/inbound/time.js';
import { SENDER_VOUCHES } from '../../saml/parts/confirmation.js';
import { ENTITY_FORMAT, type NameId } from '../../saml/parts/name-id.js';
import { readProxyRestriction } from '../../saml/parts/proxy-restriction.js';
import { requireSuccess } from '../../saml/parts/status.js';
import { chargeForSessionKeys } from '../../saml/sessions/participants.js';
import { SignetError } from '../../util/errors.js';
import { enforceLimit } from '../../util/limits.js';
import { withFriendlyNames } from '../../util/standard-attributes.js';
import { COST } from '../../util/work-budget.js';
import {
  attribute,
  children,
  type Element,
  optionalChild,
  requiredAttribute,
  requiredChild,
  trimmedAttribute,
} from '../../xml/dom.js';
import { requiredInstant } from '../../xml/instants.js';
import type { SpEndpoint } from '../endpoint.js';
import type { Identity } from '../identity.js';
import { acceptAssertions, type AcceptedAssertion } from './assertion-signatures.js';
import { applyIdpRules } from './attribute-rules.js';
import { checkAudience, confirmBearer, lastConfirmationEnd, rejectUnknownConditions } from './conditions.js';
import { mergeAttributes, requireOneSubject } from './multiple-assertions.js';
import { type AssertedIdentity, filterByScope } from './scope-filter.js';
import {
  checkAuthentication,
  identityWarnings,
  idpUserIdOf,
  readAttributes,
  readAuthentication,
} from './statements.js';
import { checkStrictResponse } from './strict-response.js';

/**
 * A Response that has passed every check that does not need the store. It has not been checked for replay or matched to
 * a request.
 */
export interface ValidatedResponse {
  readonly identity: Identity;
  /**
   * The NameID as the IdP sent it, if it was left out of `identity` because its domain is outside the IdP's scopes. A
   * LogoutRequest will still name the user by it.
   */
  readonly droppedNameId?: NameId;
  /** Identifies the first assertion, so that the caller can record its use and refuse a replay. */
  readonly replayRecord: ReplayRecord;
  /** The replay records of the assertions after the first. */
  readonly otherReplayRecords?: readonly ReplayRecord[];
  /**
   * True if CBC ciphertext was not covered by a signature. Every later error must then be reported to the sender as a
   * decryption failure, because distinct errors would reveal the plaintext.
   */
  readonly hasUnsignedCbc?: boolean;
  readonly issuedAt: number;
  /**
   * The ID of the request that the Response answers (see `verifiedInResponseTo`). It is absent if the Response is
   * unsolicited.
   */
  readonly inResponseTo?: string;
  readonly relayState?: string;
  readonly isEcp?: true;
}

export const replayRecordsOf = ({ replayRecord, otherReplayRecords = [] }: ValidatedResponse): ReplayRecord[] => [
  replayRecord,
  ...otherReplayRecords,
];

/**
 * An assertion that is signed as the settings require, with its subject and attributes. `coveringSignature` is its own
 * signature or the Response's, and is undefined only if unsigned logins are allowed.
 */
interface ParsedAssertion extends AcceptedAssertion, AssertedIdentity {
  readonly subject: Element;
  readonly conditions: Element | undefined;
  /**
   * True for an extra assertion that only adds attributes. It needs no bearer confirmation, because the Response's
   * signature ties it to the login.
   */
  readonly isAttributeOnly: boolean;
}

/** Profiles 4.1.4.2 requires the entity format. With another Format, the same text would not name the IdP. */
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

function checkIssuer(assertion: Element, { peer, root }: ValidatedMessage): void {
  for (const parent of [root, assertion]) checkIssuerFormat(parent);
  const received = issuerOf(assertion) ?? 'none';
  if (received === peer.entityId) return;
  throw new SignetError('ISSUER_MISMATCH', 'The Response and its assertion have different issuers.', {
    expected: peer.entityId,
    received,
  });
}

async function readAssertions(
  message: ValidatedMessage,
  context: ValidationContext,
): Promise<[ParsedAssertion, ...ParsedAssertion[]]> {
  const parsed: ParsedAssertion[] = [];
  for (const { assertion, coveringSignature } of await acceptAssertions(message, context)) {
    context.checks.run('Assertion issuer', () => checkIssuer(assertion, message));
    const subject = requiredChild(assertion, 'saml:Subject');
    const confirmations = children(subject, 'saml:SubjectConfirmation');
    message.budget.spend(confirmations.length * COST.subjectConfirmation, 'reading its SubjectConfirmations');
    // This is also true if the Subject has no SubjectConfirmation at all.
    const hasOnlySenderVouches = confirmations.every((node) => trimmedAttribute(node, 'Method') === SENDER_VOUCHES);
    parsed.push({
      assertion,
      coveringSignature,
      subject,
      conditions: optionalChild(assertion, 'saml:Conditions'),
      nameId: await message.nameIdIn(subject, coveringSignature),
      attributes: await readAttributes(assertion, message, coveringSignature),
      // `message.signed` is the verified signature over the Response, if there is one.
      isAttributeOnly:
        hasOnlySenderVouches && message.signed !== undefined && children(assertion, 'saml:AuthnStatement').length === 0,
    });
  }
  // Attribute-only assertions are sorted last. The first assertion logs the user in, so it always needs a bearer
  // confirmation.
  const [first, ...rest] = parsed.toSorted((a, b) => Number(a.isAttributeOnly) - Number(b.isAttributeOnly));
  if (!first) throw new SignetError('ASSERTION_MISSING');
  return [{ ...first, isAttributeOnly: false }, ...rest];
}

/** Checks by name. A check throws if it fails, and may return a note that is shown beside its name if it passes. */
type NamedChecks = Record<string, () => string | void>;

function checksFor(
  { assertion, subject, conditions, isAttributeOnly }: ParsedAssertion,
  sp: SpEndpoint,
  now: number,
  suffix = '',
): NamedChecks {
  const steps: NamedChecks = {
    'Assertion version': () => checkVersion(assertion),
    Audience: () => checkAudience(conditions, sp),
    'Bearer confirmation': () =>
      isAttributeOnly
        ? 'not needed for an attribute-only assertion in a signed Response'
        : attribute(confirmBearer(subject, sp, now), 'Recipient'),
    'Validity period': () => conditions && checkValidityPeriod(conditions, sp, now),
    'Assertion age': () => void checkAgeAndGetExpiry(assertion, sp, now),
    Conditions: () => conditions && rejectUnknownConditions(conditions),
  };
  return suffix ? Object.fromEntries(Object.entries(steps).map(([name, step]) => [name + suffix, step])) : steps;
}

/**
 * Returns the request ID that the Response answers, preferring the InResponseTo of the bearer confirmation. Anyone can
 * add InResponseTo to an unsigned Response element around a signed assertion, so the Response's InResponseTo is
 * ignored in that case.
 */
function verifiedInResponseTo(
  { root, signed: responseSignature }: ValidatedMessage,
  parsed: readonly ParsedAssertion[],
  sp: SpEndpoint,
  now: number,
): string | undefined {
  const mismatch = (expected = 'none', received = 'none', detail?: string): SignetError =>
    new SignetError('IN_RESPONSE_TO_MISMATCH', detail, { expected, received });
  const onResponse = attribute(root, 'InResponseTo') || undefined;
  const [inResponseTo, ...otherIds] = parsed
    .filter(({ isAttributeOnly }) => !isAttributeOnly)
    .map(({ subject, coveringSignature }) => {
      const onConfirmation = attribute(confirmBearer(subject, sp, now), 'InResponseTo') || undefined;
      if (onResponse && onConfirmation && onResponse !== onConfirmation) throw mismatch(onConfirmation, onResponse);
      return onConfirmation ?? (responseSignature || !coveringSignature ? onResponse : undefined);
    });
  for (const otherId of otherIds)
    if (otherId !== inResponseTo) throw mismatch(inResponseTo, otherId, 'The assertions answer different requests.');
  return inResponseTo;
}

function replayRecordOf(
  { assertion, subject, coveringSignature, isAttributeOnly }: ParsedAssertion,
  issuer: string,
  sp: SpEndpoint,
  now: number,
): ReplayRecord {
  // The assertion could be replayed until it is too old or its bearer confirmations have expired, whichever is first.
  // An attribute-only assertion has no bearer confirmation, so only its age counts.
  const staleAt = Math.min(
    checkAgeAndGetExpiry(assertion, sp, now),
    isAttributeOnly ? Infinity : lastConfirmationEnd(subject, sp),
  );
  return { issuer, id: requiredAttribute(assertion, 'ID'), staleAt, signed: coveringSignature !== undefined };
}

async function validateAssertions(
  sp: SpEndpoint,
  message: ValidatedMessage,
  context: ValidationContext,
): Promise<ValidatedResponse> {
  const { checks, now, audit, budget } = context;
  const { peer } = message;
  const parsed = await readAssertions(message, context);
  const [first, ...rest] = parsed;
  const nameIds = parsed.map(({ nameId }) => nameId);
  if (rest.length > 0) checks.run('One subject', () => requireOneSubject(nameIds, message.signed !== undefined));
  const asserted = {
    nameId: first.nameId,
    attributes: parsed
      .map(({ attributes }) => (sp.standardNames ? withFriendlyNames(attributes) : attributes))
      .reduce(mergeAttributes),
  };
  // Values whose domain is outside the IdP's scopes are removed, and `scopeWarning` describes them. The login continues
  // with that warning, unless the removal has left no user ID.
  const { nameId, attributes, scopeWarning, isUserIdFilteredOut } = applyIdpRules(
    sp,
    peer,
    filterByScope(sp, peer, asserted, budget),
    budget,
  );
  const assertions = parsed.map(({ assertion }) => assertion);
  const authentication = readAuthentication(assertions, sp.limits);
  // The work budget is charged now for hashing the NameID into store keys later, for each SessionIndex.
  chargeForSessionKeys(asserted.nameId, 1 + (authentication?.moreSessionIndexes?.length ?? 0), budget);
  if (scopeWarning && !isUserIdFilteredOut) checks.warnings.push(scopeWarning);
  checks.warnings.push(...identityWarnings(nameId, attributes, sp.userIdAttribute));

  checks.all({
    // The names of the checks on later assertions get the suffixes " (2)", " (3)" and so on.
    ...rest.reduce(
      (steps, assertion, index) => ({ ...steps, ...checksFor(assertion, sp, now, ` (${index + 2})`) }),
      checksFor(first, sp, now),
    ),
    Authentication: () => checkAuthentication(authentication, sp, peer, now),
    ...(peer.settings.strictResponses && {
      'Strict Response': () => checkStrictResponse(message, assertions, asserted),
    }),
    'User ID': () => {
      if (scopeWarning && isUserIdFilteredOut)
        throw SignetError.from({ ...scopeWarning, message: `${scopeWarning.message} That leaves no user ID.` });
      // This throws unless there is exactly one user ID.
      idpUserIdOf(sp, nameId, attributes);
      return scopeWarning?.message;
    },
  });

  const issuer = peer.entityId;
  const localId = idpUserIdOf(sp, nameId, attributes);
  const proxyRestriction = readProxyRestriction(parsed.flatMap(({ conditions }) => conditions ?? []));
  const { protections, relayState } = message;
  const validated = {
    identity: { issuer, nameId, localId, attributes, ...authentication, proxyRestriction, protections },
    droppedNameId: nameId ? undefined : asserted.nameId,
    hasUnsignedCbc: message.hasUnsignedCbc || undefined,
    replayRecord: replayRecordOf(first, issuer, sp, now),
    otherReplayRecords:
      rest.length > 0 ? rest.map((assertion) => replayRecordOf(assertion, issuer, sp, now)) : undefined,
    issuedAt: Math.min(...assertions.map((assertion) => requiredInstant(assertion, 'IssueInstant'))),
    inResponseTo: verifiedInResponseTo(message, parsed, sp, now),
    relayState,
    isEcp: message.binding === 'PAOS' || undefined,
  };
  enforceLimit(sp.limits, 'identityBytes', Buffer.byteLength(JSON.stringify(validated)));
  audit.user = localId;
  audit.isSigned = parsed.every(({ coveringSignature }) => coveringSignature);
  checks.run('Access', () => requireAccess(peer, localId, attributes, budget));
  return validated;
}

/**
 * Runs every check on a Response that does not need the store. The ACS and the `signet inspect` command both use this
 * function, so that they agree.
 */
export async function validateResponse(
  sp: SpEndpoint,
  inbound: InboundMessage,
  context: ValidationContext,
): Promise<ValidatedResponse> {
  const { checks } = context;
  // The status is checked early, so that an IdP's error is reported as such, whatever else is wrong with the message.
  const message = await validateMessage(
    sp,
    inbound,
    'Response',
    context,
    (authenticated) => void checks.run('Status', () => requireSuccess(authenticated)),
  );
  return message.hidingCbcErrors(() => validateAssertions(sp, message, context));
}
