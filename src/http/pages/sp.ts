import type { SpEndpoint } from '../../config/model.js';
import { displayNameOf } from '../../peers/peer.js';
import type { Identity } from '../../sp/identity.js';
import type { IdpChoice } from '../../sp/login.js';
import type { Texts } from '../../texts/texts.js';
import { html } from './html.js';
import { button, facts, hasRemoteLogo, linkList, loggedInAs, type Page } from './layout.js';

export function chooserPage(texts: Texts, { idps }: IdpChoice, urlFor: (entityId: string) => string): Page {
  return {
    title: texts.of('chooser.title'),
    body: linkList(idps.map((idp) => ({ ...idp, url: urlFor(idp.entityId) }))),
    hasRemoteImages: hasRemoteLogo(idps),
  };
}

export function identityPage(texts: Texts, sp: SpEndpoint, identity: Identity): Page {
  const { issuer, nameId, contextClass, attributes, protections } = identity;
  const peer = sp.peers.get(issuer);
  const rows = Object.entries(attributes).map(
    ([name, values]) => [name, html`<ul>${values.map((value) => html`<li>${value}</li>`)}</ul>`] as const,
  );
  const body = html`${loggedInAs(texts, identity.localId)}
${facts([
  [texts.of('identity.provider'), peer ? displayNameOf(peer) : issuer],
  ['NameID', nameId?.value],
  [texts.of('identity.format'), nameId?.format],
  [texts.of('identity.method'), contextClass],
])}
<h2>${texts.of('identity.attributes')}</h2>${rows.length > 0 ? facts(rows) : html`<p>${texts.of('identity.noAttributes')}</p>`}
<h2>${texts.of('identity.protections')}</h2>
${protections.length > 0 ? facts(protections.map(({ part, how }) => [part, how])) : html`<p class="alert">${texts.of('identity.unprotected')}</p>`}
<p>${button(sp.urls.logout, texts.of('logOut'))}</p>`;
  return { title: texts.of('identity.title'), body };
}
