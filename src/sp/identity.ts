import type { RequestContext } from '../saml/context.js';
import type { Protection } from '../saml/inbound/message.js';
import type { NameId } from '../saml/parts/name-id.js';
import type { ProxyRestriction } from '../saml/parts/proxy-restriction.js';
import { browserSession, type Session, sessionsOfUser } from '../saml/sessions/sessions.js';
import type { Store } from '../store/store.js';
import type { Attributes } from '../util/attributes.js';
import { qualify } from '../util/qualified-ids.js';
import type { SpEndpoint } from './endpoint.js';
import type { SessionView } from './session-view.js';

/**
 * The user's identity as an IdP asserted it. All of it comes from XML that was signed as the settings for that IdP
 * require.
 */
export interface Identity {
  readonly issuer: string;
  readonly nameId?: NameId;
  /**
   * The user's ID at the IdP: the value of the NameID, or of the attribute that the `userIdAttribute` setting names. It
   * is unique only together with the issuer.
   */
  readonly localId: string;
  readonly attributes: Attributes;
  readonly sessionIndex?: string;
  /** The SessionIndexes of the AuthnStatements after the first. */
  readonly moreSessionIndexes?: readonly string[];
  readonly sessionNotOnOrAfter?: number;
  readonly authnInstant?: number;
  readonly contextClass?: string;
  readonly contextDeclaration?: string;
  /** The AuthenticatingAuthority values, if the issuer is a proxy. */
  readonly authorities?: readonly string[];
  readonly proxyRestriction?: ProxyRestriction;
  /** Descriptions of the signatures and encryption on the Response, for display. */
  readonly protections: readonly Protection[];
}

export const userIdOf = (sp: SpEndpoint, { issuer, localId }: Identity): string =>
  sp.qualifyUserIds ? qualify(issuer, localId) : localId;

/**
 * Returns the user's sessions that began while `qualifyUserIds` had its other value, and that are therefore stored under
 * another ID. An ID without a prefix is tried with one only if the SP has a single IdP.
 */
export async function sessionsUnderEarlierId(sp: SpEndpoint, userId: string, store: Store): Promise<Session[]> {
  const [onlyIdp] = sp.peers.size === 1 ? sp.peers.all : [];
  const earlierId = sp.qualifyUserIds
    ? userId.slice(userId.indexOf('!') + 1)
    : onlyIdp && qualify(onlyIdp.entityId, userId);
  if (!earlierId || earlierId === userId) return [];
  const sessions = await sessionsOfUser<Identity>(sp, earlierId, store);
  return sessions.filter(({ data }) => userIdOf(sp, data) === userId);
}

/** Returns the browser's session, unless its IdP is no longer trusted or the access rules now refuse the user. */
export async function currentSession(sp: SpEndpoint, context: RequestContext): Promise<Session<Identity> | undefined> {
  const session = await browserSession<Identity>(sp, context);
  return session && (await sp.peers.isLoginStillValid(session.data, context.now)) ? session : undefined;
}

export const currentIdentity = async (sp: SpEndpoint, context: RequestContext): Promise<Identity | undefined> =>
  (await currentSession(sp, context))?.data;

export const sessionView = (sp: SpEndpoint, identity: Identity): SessionView =>
  viewOf(identity, userIdOf(sp, identity));

export function viewOf(identity: Identity, userId: string): SessionView {
  const { issuer, nameId, sessionIndex = null, attributes } = identity;
  return {
    issuer,
    nameId: nameId?.value ?? null,
    nameIdFormat: nameId?.format ?? null,
    userId,
    sessionIndex,
    attributes,
  };
}
