import type { User } from '../authn/sources/source.js';
import { accessDenial } from '../federation/peers/access.js';
import { displayOf, hasCurrentMetadata, type PeerDisplay } from '../federation/peers/peer.js';
import { loginTemplate } from '../federation/peers/templates.js';
import type { RequestContext } from '../saml/context.js';
import { withQuery } from '../util/urls.js';
import type { IdpEndpoint } from './endpoint.js';
import { acsServicesFor, defaultAcs } from './sso/acs-selection.js';

/** Returns the SPs that this user may log in to, each with the link that starts the login. */
export function applicationsOf(
  idp: IdpEndpoint,
  user: User,
  { now, browser, budget }: RequestContext,
): (PeerDisplay & { url: string })[] {
  const { languages } = browser;
  return idp.peers.all
    .filter(
      (peer) =>
        hasCurrentMetadata(peer, now) &&
        acsServicesFor(idp, peer).length > 0 &&
        loginTemplate(peer.templates, defaultAcs(idp, peer)) &&
        // Once the work budget is exhausted, access rules cannot be evaluated. The SP is then listed, and its rule
        // decides at the login.
        (!accessDenial(peer, user.id, user.attributes, budget) || (budget.isExhausted && peer.rules.accessRule)),
    )
    .map((peer) => ({
      ...displayOf(peer, languages),
      url: peer.rules.loginUrl ?? withQuery(idp.urls.login, { sp: peer.entityId }),
    }));
}
