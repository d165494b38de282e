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
        // An SP for which no assertion template is configured cannot be sent a Response.
        loginTemplate(peer.templates, defaultAcs(idp, peer)) &&
        // The work budget limits the computation for one HTTP request. Once it is exhausted, an SP's access rule cannot
        // be evaluated and so appears to deny access. The SP is listed anyway, because its rule is checked again at
        // login.
        (!accessDenial(peer, user.id, user.attributes, budget) || (budget.isExhausted && peer.rules.accessRule)),
    )
    .map((peer) => ({
      ...displayOf(peer, languages),
      url: peer.rules.loginUrl ?? withQuery(idp.urls.login, { sp: peer.entityId }),
    }));
}
