import { createHmac } from 'node:crypto';
import { valuesOf } from '../base/attributes.js';
import { qualify } from '../base/qualified-ids.js';
import { digestOf } from '../base/tokens.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Template } from '../peers/templates.js';
import type { Exchange } from '../saml/exchange.js';
import { isOpaque, NAME_ID_FORMATS, type NameId } from '../saml/name-id.js';
import type { Store } from '../store/store.js';
import { Table } from '../store/tables.js';
import type { LoginPlan } from './plan.js';
import { factsOf } from './release.js';
import type { IdpSession, Login } from './session.js';

/** Which NameID went to which peer, for later queries. */
export interface IssuedNameId {
  readonly nameId: NameId;
  readonly peer: string;
  readonly userId: string;
  readonly lastingId?: string;
  /** A transient NameID lasts only as long as this session. */
  readonly sessionId?: string;
}

const issued = new Table<IssuedNameId>('name-id');
const REMEMBERED_MS = 30 * 86_400_000;

/** The user attributes that may give a NameID, best first. Empty means the user name. */
export function sourcesOf({ nameId: { from, format } }: Template): string[] {
  return from ? [from] : format === NAME_ID_FORMATS.emailAddress ? ['mail', 'email'] : [];
}

/** Any upstream IdP or further source can give any value, so a bare one could be another’s user. */
function keptApart({ users }: IdpEndpoint, { user, session }: Login, value: string, pairwise: boolean): string {
  const { upstream } = session.data;
  if (upstream && (pairwise || upstream.isOneOfSeveral)) return qualify(upstream.issuer, value);
  if (user.qualifier !== undefined && !(value === upstream?.address && users.mayGoByAddress(user)))
    return qualify(user.qualifier, value);
  if (!value.includes('!') || users.ownerOf(value) === users.ownerOf(user.id)) return value;
  throw new SignetError('USER_ID_CLASH', 'The value for the NameID looks like one from another user source.');
}

function baseValue(idp: IdpEndpoint, { template, peer }: LoginPlan, login: Login, pairwise: boolean): string {
  const { user, session } = login;
  const { upstream } = session.data;
  const sources = sourcesOf(template);
  const { from, expression } = template.nameId;
  if (sources.length === 0 && !expression) {
    if (!pairwise || !upstream?.isTransient) return user.id;
    const fix = 'Set userIdAttribute on the SP that the broker uses, or nameId.from on the template.';
    throw new SignetError('ATTRIBUTE_MISSING', 'A persistent NameID cannot rest on the upstream IdP’s transient one.', {
      fix,
    });
  }
  const values =
    expression?.evaluate(factsOf(user, peer), 'the NameID') ??
    sources.flatMap((name) => valuesOf(user.attributes, name));
  const value = values.find((text) => text.trim() !== '');
  if (value) return keptApart(idp, login, value, pairwise);
  if (expression) throw new SignetError('ATTRIBUTE_MISSING', 'The rule for the NameID gives this user no value.');
  if (!from && !upstream && user.id.includes('@')) return user.id;
  throw new SignetError('ATTRIBUTE_MISSING', `The user has no "${sources.join('" or "')}" to make the NameID from.`);
}

/** A format that must never change: SPs keep these as their users' identities. */
export function persistentId(secret: string, sp: string, seed: string): string {
  return createHmac('sha256', secret)
    .update(JSON.stringify([sp, seed]))
    .digest('hex');
}

/** Stable for one session and SP, and useless for linking a user across SPs, who never learn the session's id. */
export const perSession = (purpose: 'name' | 'index', { id }: IdpSession, sp: string): string =>
  `_${digestOf(purpose, id, sp)}`;

export function nameIdFor(idp: IdpEndpoint, plan: LoginPlan, login: Login): NameId {
  const { nameIdFormat: format, peer, template } = plan;
  const qualifiers = { nameQualifier: idp.entityId, spNameQualifier: peer.entityId };
  if (format === NAME_ID_FORMATS.transient)
    return { value: perSession('name', login.session, peer.entityId), format, ...qualifiers };
  if (format !== NAME_ID_FORMATS.persistent || !template.nameId.pairwise)
    return { value: baseValue(idp, plan, login, false), format };
  if (!idp.persistentIdSecret)
    throw new Error(`The endpoint "${idp.key}" makes persistent NameIDs, but was loaded without a secret.`);
  return {
    value: persistentId(idp.persistentIdSecret, peer.entityId, baseValue(idp, plan, login, true)),
    format,
    ...qualifiers,
  };
}

export function rememberNameId(
  idp: IdpEndpoint,
  peer: string,
  nameId: NameId,
  session: IdpSession,
  { store, now }: Exchange,
): Promise<void> {
  const transient = nameId.format === NAME_ID_FORMATS.transient;
  const record = {
    nameId,
    peer,
    userId: session.userId,
    lastingId: session.lastingId,
    sessionId: transient ? session.id : undefined,
  };
  // A pairwise value is unique by itself. Any other, such as a mail address, may go to many peers.
  const key = isOpaque(nameId.format) && nameId.spNameQualifier ? [idp.id, nameId.value] : [idp.id, nameId.value, peer];
  // A session that logs in again lasts longer, so a transient record outlives it and is checked against it.
  const expiresAt = transient ? session.expiresAt + idp.sessionLifetimeSeconds * 1000 : now + REMEMBERED_MS;
  return issued.put(store, key, record, { expiresAt, holder: session.holder });
}

/** The record may be another peer's. */
export async function findIssued(
  idp: IdpEndpoint,
  peer: string,
  value: string,
  store: Store,
): Promise<IssuedNameId | undefined> {
  return (await issued.get(store, [idp.id, value, peer])) ?? issued.get(store, [idp.id, value]);
}
