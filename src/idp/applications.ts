import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { templateFor } from '../config/templates.js';
import { admits, displayNameOf, isCurrent } from '../saml/peers.js';
import type { User } from '../users/source.js';

/** The SPs that this user could log in to, each with the link that begins it. */
export function applicationsOf(idp: IdpEndpoint, user: User, now: number): { name: string; url: string }[] {
  return [...idp.peers.values()]
    .filter((peer) => isCurrent(peer, now) && templateFor(idp.ssoTemplates, peer) && admits(peer, user.attributes))
    .map((peer) => ({ name: displayNameOf(peer), url: withQuery(idp.urls.login, { sp: peer.entityId }) }));
}
