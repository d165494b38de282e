import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import { objectionTo } from '../peers/access.js';
import type { Peer } from '../peers/peer.js';
import type { Exchange } from '../saml/exchange.js';
import { isOpaque, isUnspecified, type NameId, sameNameId } from '../saml/parts/name-id.js';
import { sessionById, sessionsOfUser } from '../sessions/sessions.js';
import { isAbout } from '../users/source.js';
import { findIssued, sourcesOf } from './name-ids.js';
import { type Authentication, type Subject, userOf } from './session.js';

/** An upstream provider’s user is known only while they have a session. */
export async function subjectById(
  idp: IdpEndpoint,
  id: string,
  exchange: Pick<Exchange, 'store' | 'endpoints' | 'now'>,
): Promise<Subject | undefined> {
  if (!idp.users.isUpstream(id)) return idp.users.find(id).then((user) => user && { user });
  const sessions = await sessionsOfUser<Authentication>(idp, id, exchange.store);
  const [latest] = sessions.sort((a, b) => b.data.instant - a.data.instant);
  const user = latest && (await userOf(idp, latest, exchange));
  return user && { user, upstream: latest.data.upstream };
}

/** Takes the NameID at face value: as a user name, or as the attribute that this peer's NameIDs come from. */
async function anyUserNamed(
  idp: IdpEndpoint,
  peer: Peer,
  { value, format }: NameId,
  exchange: Exchange,
): Promise<Subject | undefined> {
  if (isOpaque(format)) return undefined;
  const template = peer.templates?.query;
  const fitsTemplate =
    template && (isUnspecified(format) ? isUnspecified(template.nameId.format) : format === template.nameId.format);
  // An expression cannot be run backwards, and its result may be another user’s name.
  if (fitsTemplate && template.nameId.expression) return undefined;
  const attributes = fitsTemplate ? sourcesOf(template.nameId) : isUnspecified(format) ? [] : ['mail', 'email'];
  if (attributes.length === 0) return subjectById(idp, value, exchange);
  for (const attribute of attributes) {
    const user = await idp.users.findBy(attribute, value);
    if (user) return { user };
  }
  return undefined;
}

/** An unknown subject and a forbidden one fail alike, so that a peer cannot probe for accounts. Only the log differs. */
export async function resolveSubject(
  idp: IdpEndpoint,
  peer: Peer,
  nameId: NameId,
  exchange: Exchange,
): Promise<Subject> {
  const unknown = (why: string): SignetError =>
    exchange.checks.fail('Subject', new SignetError('PRINCIPAL_UNKNOWN', why));
  const anyUser = peer.rules.allowQueriesForAnyUser;
  const record = await findIssued(idp, peer.entityId, nameId.value, exchange.store);
  const issued =
    record && sameNameId(record.nameId, nameId) && (anyUser || record.peer === peer.entityId) ? record : undefined;
  if (!issued && !anyUser)
    throw unknown('This NameID is not on record as issued to this peer, and the peer lacks allowQueriesForAnyUser.');
  if (issued?.sessionId && !(await sessionById(exchange.store, issued.sessionId)))
    throw unknown('The session of this transient NameID has ended.');
  const subject = await (issued
    ? subjectById(idp, issued.userId, exchange)
    : anyUserNamed(idp, peer, nameId, exchange));
  if (!subject) throw unknown('The user source has no such user.');
  if (issued && !isAbout(issued, subject.user))
    throw unknown('This NameID was issued for an earlier holder of the user name.');
  exchange.audit.user = subject.user.id;
  const objection = objectionTo(peer, subject.user.id, subject.user.attributes, exchange.budget);
  if (objection) throw unknown(objection.message);
  exchange.checks.pass('Subject', issued ? 'a NameID that was issued' : 'by allowQueriesForAnyUser');
  return subject;
}
