import { withQuery } from '../base/urls.js';
import type { IdpEndpoint } from '../config/model.js';
import { objectionTo } from '../peers/access.js';
import { isCurrent, type Look, lookOf } from '../peers/peer.js';
import { loginTemplate } from '../peers/templates.js';
import type { Exchange } from '../saml/exchange.js';
import type { User } from '../users/source.js';
import { consumersFor, defaultConsumer } from './consumers.js';

/** The SPs that this user could log in to, each with the link that begins it. */
export function applicationsOf(
  idp: IdpEndpoint,
  user: User,
  { now, browser, budget }: Exchange,
): (Look & { url: string })[] {
  const { languages } = browser;
  return idp.peers.all
    .filter(
      (peer) =>
        isCurrent(peer, now) &&
        consumersFor(idp, peer).length > 0 &&
        loginTemplate(peer.templates, defaultConsumer(idp, peer)) &&
        // Once the budget is spent the rules cannot be asked. The SP is listed, and its rules decide at the login.
        (!objectionTo(peer, user.id, user.attributes, budget) || (budget.isExhausted && peer.rules.accessRule)),
    )
    .map((peer) => ({
      ...lookOf(peer, languages),
      url: peer.rules.loginUrl ?? withQuery(idp.urls.login, { sp: peer.entityId }),
    }));
}
