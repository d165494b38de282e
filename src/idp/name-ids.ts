import { createHmac } from 'node:crypto';
import { type IdpSession, type Login, ruleInputFor, type Subject, subjectOf } from '../authn/session.js';
import type { Peer } from '../federation/peers/peer.js';
import type { AttributeRule, ExistingIds, Template } from '../federation/peers/template.js';
import type { RequestContext } from '../saml/context.js';
import type { LocalParty } from '../saml/endpoint.js';
import { isOpaque, NAME_ID_FORMATS, type NameId, NO_NAME_ID } from '../saml/parts/name-id.js';
import type { Store } from '../store/store.js';
import { Table } from '../store/tables.js';
import { valuesOf } from '../util/attributes.js';
import { SignetError } from '../util/errors.js';
import { qualify } from '../util/qualified-ids.js';
import { digestOf } from '../util/tokens.js';
import type { WorkBudget } from '../util/work-budget.js';
import type { IdpEndpoint } from './endpoint.js';
import { chooseId, type ChosenId } from './existing-ids/choose.js';

/** Records which NameID was issued to which peer, for later queries. */
interface IssuedNameId {
  readonly nameId: NameId;
  readonly peer: string;
  readonly userId: string;
  /** The user's ID that is never reassigned. It tells this user from a later one with the same `userId`. */
  readonly immutableId?: string;
  /** Set for a transient NameID, which is valid only as long as this session. */
  readonly sessionId?: string;
}

const issuedNameIds = new Table<IssuedNameId>('name-id');
const REMEMBERED_MS = 30 * 86_400_000;

/** The settings that say what an identifier is made from, such as an attribute (`from`) or an `expression`. */
export type IdentifierSettings = Partial<Template['nameId']>;

/** Returns the user attributes from which a NameID may be taken, best first. An empty list means the user name. */
export function nameIdAttributesOf({ from, format }: IdentifierSettings): string[] {
  return from ? [from] : format === NAME_ID_FORMATS.emailAddress ? ['mail', 'email'] : [];
}

/**
 * Prefixes the value with its upstream IdP or user source (a directory or file of users), as `ISSUER!VALUE`, where that
 * is needed to keep users apart. An upstream IdP, or a user source other than the main one, can supply any value,
 * including one that identifies a user from elsewhere. With `qualifiesUpstream`, even the value of a sole upstream
 * IdP is prefixed.
 */
function qualifyIfAmbiguous(
  { users }: IdpEndpoint,
  { user, upstream }: Subject,
  value: string,
  qualifiesUpstream: boolean,
): string {
  if (upstream && (qualifiesUpstream || upstream.isOneOfSeveral)) return qualify(upstream.issuer, value);
  // Only users from outside the main user source have a `qualifier`. Their value is prefixed, unless it is the mail
  // address that their provider verified (`upstream.address`) and the admin has set `plainNameIds`.
  if (user.qualifier !== undefined && !(value === upstream?.address && users.allowsPlainAddress(user)))
    return qualify(user.qualifier, value);
  // An unprefixed value that contains "!" must not look like the prefixed value of another user source.
  if (!value.includes('!') || users.sourceOf(value) === users.sourceOf(user.id)) return value;
  throw new SignetError('USER_ID_CLASH', 'The value for the NameID looks like one from another user source.');
}

/** The SP that gets an identifier, and the work budget of its request. */
export interface Recipient {
  readonly peer: Peer;
  readonly template: Template;
  readonly budget: WorkBudget;
}

/**
 * Returns the user ID, attribute value or expression result that an identifier is made from. The caller derives an
 * opaque ID from it, unless `willBeHashed` is false, in which case it is sent as the NameID itself.
 */
function baseValue(
  idp: IdpEndpoint,
  settings: IdentifierSettings,
  { peer, budget }: Recipient,
  subject: Subject,
  {
    willBeHashed = true,
    qualifiesUpstream = willBeHashed,
  }: { willBeHashed?: boolean; qualifiesUpstream?: boolean } = {},
): string {
  const { user, upstream } = subject;
  const { from, expression } = settings;
  const attributeNames = nameIdAttributesOf(settings);
  if (attributeNames.length === 0 && !expression) {
    if (!willBeHashed || !upstream?.isTransient) return user.id;
    const fix =
      'Set userIdAttribute on the SP endpoint through which these users log in upstream, or nameId.from on the template.';
    throw new SignetError(
      'ATTRIBUTE_MISSING',
      'A persistent NameID cannot be derived from the upstream IdP’s transient one.',
      {
        fix,
      },
    );
  }
  const values =
    expression?.evaluate(ruleInputFor(user, peer, budget), 'the NameID') ??
    attributeNames.flatMap((name) => valuesOf(user.attributes, name));
  const value = values.find((text) => text.trim() !== '');
  if (value) return qualifyIfAmbiguous(idp, subject, value, qualifiesUpstream);
  if (expression) throw new SignetError('ATTRIBUTE_MISSING', 'The rule for the NameID gives this user no value.');
  // The emailAddress format falls back to a local user's ID, if that ID looks like a mail address.
  if (!from && !upstream && user.id.includes('@')) return user.id;
  throw new SignetError(
    'ATTRIBUTE_MISSING',
    `The user has no "${attributeNames.join('" or "')}" to make the NameID from.`,
  );
}

/**
 * Derives a pairwise persistent NameID. The derivation must never change, because SPs store the result as their users'
 * identities.
 */
export function persistentId(secret: string, sp: string, userValue: string): string {
  return createHmac('sha256', secret)
    .update(JSON.stringify([sp, userValue]))
    .digest('hex');
}

/**
 * Derives the user's persistent ID for one SP. With `fromImmutableId`, it is derived from the user's immutable ID,
 * which survives a rename. Otherwise it is derived from `baseValue`, as it is for a user of an upstream provider, who
 * has no immutable ID here.
 */
function pairwiseId(idp: IdpEndpoint, settings: IdentifierSettings, recipient: Recipient, subject: Subject): string {
  const { peer } = recipient;
  const { immutableId, qualifier = '' } = subject.user;
  if (!settings.fromImmutableId || immutableId === undefined)
    return persistentId(secretOf(idp), peer.entityId, baseValue(idp, settings, recipient, subject));
  // This derivation must never change, because SPs store the result. Its input has four parts and that of
  // `persistentId` has two, so no user name can produce the same input. The qualifier is '' for the main user source.
  const input = JSON.stringify([peer.entityId, 'person', qualifier, immutableId]);
  return createHmac('sha256', secretOf(idp)).update(input).digest('hex');
}

/**
 * Returns the identifier that another product gave the user, by its table or its scheme. `ownValue` makes the
 * identifier that applies without them.
 */
function existingId(
  idp: IdpEndpoint,
  settings: IdentifierSettings & { readonly existing: ExistingIds },
  recipient: Recipient,
  subject: Subject,
  ownValue: () => string,
  scope?: string,
): ChosenId {
  const { existing, expression } = settings;
  const [from] = expression ? [] : nameIdAttributesOf(settings);
  const { user, upstream } = subject;
  // A directory returns values in no fixed order, so the first might not be the one that the other product used.
  if (from && new Set(valuesOf(user.attributes, from).filter((value) => value.trim() !== '')).size > 1)
    throw new SignetError(
      'ATTRIBUTE_MISSING',
      `The user has several values of "${from}", but an identifier needs one.`,
      {
        fix: 'Remove the other values, or choose one with an expression.',
      },
    );
  // Any of several upstream IdPs could assert the value of another's user, so their users never count as main users.
  const isMainUser = user.qualifier === undefined && !upstream?.isOneOfSeveral;
  // A main user's value must be the one that the other product saw, so it is not qualified even if it is from upstream.
  const value = baseValue(idp, settings, recipient, subject, { qualifiesUpstream: !isMainUser });
  return chooseId(existing, {
    idp: idp.entityId,
    sp: recipient.peer.entityId,
    user: value,
    isMainUser,
    ownValue,
    scope,
  });
}

/**
 * Returns a transient NameID (`name`) or a SessionIndex (`index`), which is stable for one session and SP. Two SPs
 * cannot use their values to correlate a user, because they never learn the session's ID.
 */
export const perSessionId = (purpose: 'name' | 'index', { id }: IdpSession, sp: string): string =>
  `_${digestOf(purpose, id, sp)}`;

function secretOf({ key, persistentIdSecret }: IdpEndpoint): string {
  if (persistentIdSecret) return persistentIdSecret;
  throw new Error(`The endpoint "${key}" makes opaque identifiers, but was loaded without a secret.`);
}

/** Returns a NameID with both qualifiers, except any that `existing` leaves out. */
export const qualifiedNameId = (
  idp: LocalParty,
  peer: Peer,
  format: string,
  value: string,
  { nameQualifier = true, spNameQualifier = true }: ExistingIds = {},
): NameId => ({
  value,
  format,
  nameQualifier: nameQualifier ? idp.entityId : undefined,
  spNameQualifier: spNameQualifier ? peer.entityId : undefined,
});

export const isPairwise = ({ format, pairwise }: IdentifierSettings): boolean =>
  format === NAME_ID_FORMATS.persistent && pairwise === true;

/** Returns the template's NameID, if that does not depend on a session. `origin` is set by a scheme or a table. */
export function lastingNameId(
  idp: IdpEndpoint,
  recipient: Recipient,
  subject: Subject,
): { nameId: NameId; origin?: string } {
  const {
    peer,
    template: { nameId: settings },
  } = recipient;
  const { format, existing } = settings;
  const ownValue = (): string =>
    isPairwise(settings)
      ? pairwiseId(idp, settings, recipient, subject)
      : baseValue(idp, settings, recipient, subject, { willBeHashed: false });
  if (!existing)
    return {
      nameId: isPairwise(settings) ? qualifiedNameId(idp, peer, format, ownValue()) : { value: ownValue(), format },
    };
  const { value, origin } = existingId(idp, { ...settings, existing }, recipient, subject, ownValue);
  const isPerSp = isPairwise(settings) || existing.scheme !== undefined;
  const { nameQualifier = isPerSp, spNameQualifier = isPerSp } = existing;
  return { nameId: qualifiedNameId(idp, peer, format, value, { nameQualifier, spNameQualifier }), origin };
}

export function nameIdFor(
  idp: IdpEndpoint,
  plan: Recipient & { readonly nameIdFormat: string },
  login: Login,
): NameId | undefined {
  const { nameIdFormat: format, peer } = plan;
  if (format === NO_NAME_ID) return undefined;
  if (format === NAME_ID_FORMATS.transient)
    return qualifiedNameId(idp, peer, format, perSessionId('name', login.session, peer.entityId));
  return lastingNameId(idp, plan, subjectOf(login)).nameId;
}

/** Returns what a generated attribute is made from. eduPersonTargetedID follows the persistent NameID by default. */
export function identifierSettingsOf(rule: AttributeRule, { nameId }: Template): IdentifierSettings {
  const { generate, from, expression, existing, fromImmutableId } = rule;
  const followsNameId = generate === 'eduPersonTargetedID' && !from && !expression && isPairwise(nameId);
  return followsNameId ? { ...nameId, existing } : { from, expression, existing, fromImmutableId };
}

/**
 * Generates subject-id, pairwise-id or eduPersonTargetedID. These derivations must never change. eduPersonTargetedID
 * equals the persistent NameID. The other two must never be reassigned, so they are derived from the immutable ID
 * rather than the user name.
 */
export function generatedId(
  idp: IdpEndpoint,
  rule: AttributeRule,
  recipient: Recipient,
  subject: Subject,
): { value: string; origin?: string } {
  const { generate, from, expression, existing } = rule;
  const { user } = subject;
  const settings = identifierSettingsOf(rule, recipient.template);
  const scope = generate === 'eduPersonTargetedID' ? undefined : idp.publish?.scopes?.[0];
  const ownValue = (): string => {
    if (generate === 'eduPersonTargetedID') return pairwiseId(idp, settings, recipient, subject);
    const seed =
      from || expression || user.immutableId === undefined
        ? ['value', baseValue(idp, settings, recipient, subject)]
        : ['person', user.qualifier ?? '', user.immutableId];
    const input = JSON.stringify([generate, generate === 'pairwise-id' ? recipient.peer.entityId : '', ...seed]);
    return `${createHmac('sha256', secretOf(idp)).update(input).digest('hex').slice(0, 40)}@${scope}`;
  };
  return existing
    ? existingId(idp, { ...settings, existing }, recipient, subject, ownValue, scope)
    : { value: ownValue() };
}

/** Records that a NameID was issued to a peer, so that a later query can be resolved to the user. */
export function rememberNameId(
  idp: IdpEndpoint,
  { peer: { entityId: peer }, template }: Recipient,
  nameId: NameId,
  session: IdpSession,
  { store, now }: RequestContext,
): Promise<void> {
  const transient = nameId.format === NAME_ID_FORMATS.transient;
  const record = {
    nameId,
    peer,
    userId: session.userId,
    immutableId: session.immutableId,
    sessionId: transient ? session.id : undefined,
  };
  // A pairwise or transient value is issued to only one peer, so it is stored under the value alone. Any other value,
  // such as a mail address or one from a table, may be issued to many peers, so it has a record for each peer.
  const isForOnePeer = isOpaque(nameId.format) && nameId.spNameQualifier && !template.nameId.existing;
  const key = isForOnePeer ? [idp.id, nameId.value] : [idp.id, nameId.value, peer];
  // A new login can extend the session, so the record of a transient NameID is kept beyond the session's current
  // expiry. A query checks that the session still exists.
  const expiresAt = transient ? session.expiresAt + idp.sessionLifetimeSeconds * 1000 : now + REMEMBERED_MS;
  return issuedNameIds.put(store, key, record, { expiresAt, quotaOwner: session.quotaOwner });
}

/**
 * Returns the record of an issued NameID. The caller must check the record's `peer`, because a pairwise or transient
 * NameID is found even if it was issued to a different peer.
 */
export async function findIssuedNameId(
  idp: IdpEndpoint,
  peer: string,
  value: string,
  store: Store,
): Promise<IssuedNameId | undefined> {
  return (await issuedNameIds.get(store, [idp.id, value, peer])) ?? issuedNameIds.get(store, [idp.id, value]);
}
