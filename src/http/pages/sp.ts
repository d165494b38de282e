import { displayNameOf } from '../../federation/peers/peer.js';
import type { IdpChoice, IdpOption } from '../../sp/discovery/chooser.js';
import type { SpEndpoint } from '../../sp/endpoint.js';
import type { Identity } from '../../sp/identity.js';
import type { Texts } from '../../util/texts/texts.js';
import { withQuery } from '../../util/urls.js';
import { fillText, html, type Html } from './html.js';
import {
  button,
  definitionList,
  hasRemoteLogo,
  hiddenFields,
  linkList,
  loggedInAs,
  type Page,
  valueList,
} from './layout.js';

/**
 * Renders the page on which a user chooses an IdP. `lastIdp` is this browser's previous choice, and is not in `idps`.
 */
export function chooserPage(
  texts: Texts,
  { location: { url, parameters }, search, last: lastIdp, idps, notShownCount }: IdpChoice,
): Page {
  const idpLinks = (idpOptions: readonly IdpOption[]): Html =>
    linkList(idpOptions.map((idp) => ({ ...idp, url: withQuery(url, { idp: idp.entityId, ...parameters }) })));
  const body = html`${lastIdp && html`<h2>${texts.of('chooser.last')}</h2>${idpLinks([lastIdp])}`}
<form method="get" action="${url}" role="search">${hiddenFields(parameters)}<label for="q">${texts.of('chooser.search')}</label>
<div class="find"><input id="q" name="q" type="search" value="${search}" autocapitalize="none" spellcheck="false"${!lastIdp && ' autofocus'}><button type="submit">${texts.of('chooser.find')}</button></div></form>
${idps.length > 0 ? idpLinks(idps) : !lastIdp && html`<p role="status">${texts.of('chooser.none')}</p>`}
${notShownCount > 0 && html`<p class="soft">${fillText(texts.of('chooser.more'), { count: notShownCount })}</p>`}`;
  // The kind 'onward' lets the form's submission redirect to another origin. That is needed because a search for a mail
  // address redirects straight to the IdP of that address's domain.
  return { kind: 'onward', title: texts.of('chooser.title'), body, hasRemoteImages: hasRemoteLogo([lastIdp, ...idps]) };
}

/** Shows a logged-in user what the IdP asserted. `protections` says how each part of the Response was protected. */
export function identityPage(texts: Texts, sp: SpEndpoint, identity: Identity): Page {
  const { issuer, nameId, contextClass, attributes, protections } = identity;
  const peer = sp.peers.get(issuer);
  const rows = Object.entries(attributes).map(([name, values]) => [name, valueList(values)] as const);
  const body = html`${loggedInAs(texts, identity.localId)}
${definitionList([
  [texts.of('identity.provider'), peer ? displayNameOf(peer) : issuer],
  ['NameID', nameId?.value],
  [texts.of('identity.format'), nameId?.format],
  [texts.of('identity.method'), contextClass],
])}
<h2>${texts.of('identity.attributes')}</h2>${rows.length > 0 ? definitionList(rows) : html`<p>${texts.of('identity.noAttributes')}</p>`}
<h2>${texts.of('identity.protections')}</h2>
${protections.length > 0 ? definitionList(protections.map(({ part, how }) => [part, how])) : html`<p class="alert">${texts.of('identity.unprotected')}</p>`}
<p>${button(sp.urls.logout, texts.of('logOut'))}</p>`;
  return { title: texts.of('identity.title'), body };
}
