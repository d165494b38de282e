import { type Authentication, sessionUser, type Subject } from '../../authn/session.js';
import { accessDenial } from '../../federation/peers/access.js';
import type { Peer } from '../../federation/peers/peer.js';
import type { IdRow, Template } from '../../federation/peers/template.js';
import type { RequestContext } from '../../saml/context.js';
import { isOpaque, isUnspecified, type NameId, sameNameId } from '../../saml/parts/name-id.js';
import { sessionById, sessionsOfUser } from '../../saml/sessions/sessions.js';
import { SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { isSamePerson } from '../../util/same-person.js';
import type { IdpEndpoint } from '../endpoint.js';
import { findIssuedNameId, lastingNameId, nameIdAttributesOf, type Recipient } from '../name-ids.js';

/**
 * Finds a user by ID. A user who logs in at an upstream identity provider is in no local directory, and so can be found
 * only while they have a session here.
 */
export async function subjectById(
  idp: IdpEndpoint,
  id: string,
  context: Pick<RequestContext, 'store' | 'endpoints' | 'now'>,
): Promise<Subject | undefined> {
  if (!idp.users.isUpstream(id)) return idp.users.find(id).then((user) => user && { user });
  const sessions = await sessionsOfUser<Authentication>(idp, id, context.store);
  const [latest] = sessions.sort((a, b) => b.data.instant - a.data.instant);
  const user = latest && (await sessionUser(idp, latest, context));
  return user && { user, upstream: latest.data.upstream };
}

/**
 * Finds the user for a NameID that is not on record as issued. The value is treated as a user name, or as a value of
 * the attribute from which the peer's query template takes NameIDs. A persistent or transient (opaque) NameID is
 * neither, so it finds nobody.
 */
async function findUserByNameId(
  idp: IdpEndpoint,
  peer: Peer,
  { value, format }: NameId,
  context: RequestContext,
): Promise<Subject | undefined> {
  if (isOpaque(format)) return undefined;
  const template = peer.templates?.query;
  const fitsTemplate =
    template && (isUnspecified(format) ? isUnspecified(template.nameId.format) : format === template.nameId.format);
  // If the template computes NameIDs with an expression or a scheme, the user cannot be worked out from the value. The
  // value must not be tried as a user name either, because it might be another user's name.
  if (fitsTemplate && (template.nameId.expression || template.nameId.existing?.scheme)) return undefined;
  // If the NameID specifies a Format other than the template's, the value is assumed to be a mail address. If
  // `attributeNames` is empty, the value is treated as a user name.
  const attributeNames = fitsTemplate
    ? nameIdAttributesOf(template.nameId)
    : isUnspecified(format)
      ? []
      : ['mail', 'email'];
  if (attributeNames.length === 0) return subjectById(idp, value, context);
  for (const attribute of attributeNames) {
    const user = await idp.users.findBy(attribute, value);
    if (user) return { user };
  }
  return undefined;
}

/** A row of the table from which a peer's logins take their NameIDs. */
interface StoredNameId {
  readonly row: IdRow;
  readonly template: Template;
}

function findStoredNameId(idp: IdpEndpoint, peer: Peer, { value, format }: NameId): StoredNameId | undefined {
  const template = peer.templates?.login;
  const row = template?.nameId.existing?.table?.rowsFor(idp.entityId, peer.entityId)?.byValue.get(value);
  return template && row && (isUnspecified(format) || format === template.nameId.format)
    ? { row, template }
    : undefined;
}

/** Finds the user that a row names. That is impossible if the row is matched by an expression. */
async function findUserOfRow(idp: IdpEndpoint, { row, template }: StoredNameId): Promise<Subject | undefined> {
  if (template.nameId.expression) return undefined;
  const [attribute] = nameIdAttributesOf(template.nameId);
  const user = await (attribute ? idp.users.findBy(attribute, row.user) : idp.users.find(row.user));
  return user && { user };
}

/** True if a login would now give this user this NameID. It is false for a row that was deactivated or reassigned. */
function isCurrentNameId(idp: IdpEndpoint, recipient: Recipient, subject: Subject, nameId: NameId): boolean {
  try {
    return sameNameId(lastingNameId(idp, recipient, subject).nameId, nameId);
  } catch (thrown) {
    signetErrorOrRethrow(thrown);
    return false;
  }
}

/**
 * Finds the user that a query is about. The NameID must have been issued to this peer, by Signet or according to the
 * template's table, unless the peer's allowQueriesForAnyUser setting is on. An unknown user and a user who is denied
 * access to the peer give the same status, so that a peer cannot probe for accounts. Only the log shows the difference.
 */
export async function resolveSubject(
  idp: IdpEndpoint,
  peer: Peer,
  nameId: NameId,
  context: RequestContext,
): Promise<Subject> {
  const unknownPrincipal = (reason: string): SignetError =>
    context.checks.fail('Subject', new SignetError('PRINCIPAL_UNKNOWN', reason));
  const mayQueryAnyUser = peer.rules.allowQueriesForAnyUser;
  const record = await findIssuedNameId(idp, peer.entityId, nameId.value, context.store);
  const issued =
    record && sameNameId(record.nameId, nameId) && (mayQueryAnyUser || record.peer === peer.entityId)
      ? record
      : undefined;
  const stored = findStoredNameId(idp, peer, nameId);
  if (!issued && !stored && !mayQueryAnyUser)
    throw unknownPrincipal(
      'This NameID is not on record as issued to this peer, and the peer lacks allowQueriesForAnyUser.',
    );
  // Only the record of a transient NameID has a `sessionId`.
  if (issued?.sessionId && !(await sessionById(context.store, issued.sessionId)))
    throw unknownPrincipal('The session of this transient NameID has ended.');
  const subject = await (issued
    ? subjectById(idp, issued.userId, context)
    : stored
      ? findUserOfRow(idp, stored)
      : findUserByNameId(idp, peer, nameId, context));
  if (!subject) throw unknownPrincipal('The user source has no such user.');
  if (issued && !isSamePerson(issued, subject.user))
    throw unknownPrincipal('This NameID was issued for an earlier user with the same name.');
  if (stored && !isCurrentNameId(idp, { peer, template: stored.template, budget: context.budget }, subject, nameId))
    throw unknownPrincipal(`Line ${stored.row.line} of the tableFile does not give this NameID to its user any more.`);
  context.audit.user = subject.user.id;
  const denial = accessDenial(peer, subject.user.id, subject.user.attributes, context.budget);
  if (denial) throw unknownPrincipal(denial.message);
  context.checks.pass('Subject', issued || stored ? 'a NameID that was issued' : 'by allowQueriesForAnyUser');
  return subject;
}
