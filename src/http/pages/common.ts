import type { AnyEndpoint } from '../../config/model.js';
import type { ParticipantResult } from '../../slo/propagate.js';
import type { LoggedOut } from '../../slo/respond.js';
import type { Texts } from '../../util/texts/texts.js';
import { fillText, html, type HtmlContent } from './html.js';
import { button, definitionList, hiddenFields, type Page } from './layout.js';

export function indexPage(texts: Texts, endpoints: readonly AnyEndpoint[]): Page {
  // Sorting the roles in descending order puts SPs before IdPs.
  const sections = endpoints
    .toSorted((a, b) => b.role.localeCompare(a.role))
    .map(({ role, key, entityId, urls }) => {
      const rows = definitionList([
        [texts.of('index.entityId'), entityId],
        [texts.of('index.metadata'), html`<a href="${urls.metadata}">FederationMetadata.xml</a>`],
      ]);
      const action =
        role === 'sp'
          ? button(urls.login, fillText(texts.of('index.logInTo'), { name: key }))
          : html`<a href="${urls.home}">${texts.of('home.applications')}</a>`;
      return html`<h2>${key} <span class="soft">· ${texts.of(`index.${role}`)}</span></h2>${rows}<p>${action}</p>`;
    });
  return {
    title: texts.of('index.title'),
    body: sections.length > 0 ? sections : html`<p>${texts.of('index.empty')}</p>`,
  };
}

export function autoPostPage(texts: Texts, url: string, fields: Readonly<Record<string, string | undefined>>): Page {
  const body = html`<form method="post" action="${url}">${hiddenFields(fields)}<p>${texts.of('post.hint')}</p><button type="submit">${texts.of('continue')}</button></form>`;
  return { kind: 'auto-post', title: texts.of('post.title'), body };
}

/** Sends the browser to `url` in a new navigation. Unlike a redirect, that is not part of a form's submission. */
export function onwardPage(texts: Texts, url: string): Page {
  const body = html`<meta http-equiv="refresh" content="0;url=${url}"><p>${button(url, texts.of('continue'))}</p>`;
  return { title: texts.of('post.title'), body };
}

export function logoutFormPage(texts: Texts, action: string, fields: Record<string, string | undefined>): Page {
  const body = html`<p>${texts.of('logout.hint')}</p>
<form method="post" action="${action}">${hiddenFields(fields)}<button type="submit">${texts.of('logOut')}</button></form>`;
  // The kind 'onward' lets the form's submission redirect to another origin, as a logout does to reach a peer.
  return { kind: 'onward', title: texts.of('logOut'), body };
}

export function loggedOutPage(
  texts: Texts,
  { verdicts: participantResults, returnTo }: LoggedOut,
  homeUrl: string,
): Page {
  // A 'partial' result means that the peer logged out, but some of the peer's own session participants did not.
  const participantItem = ({ result, name, note }: ParticipantResult): HtmlContent =>
    html`<li>${result === 'partial' ? html`${fillText(texts.of('logout.behind'), { name })} ${note}` : name}</li>`;
  const confirmed = participantResults.filter(({ result }) => result === 'confirmed');
  const stillLoggedIn = participantResults.filter(({ result }) => result !== 'confirmed');
  const body = html`<p>${texts.of('logout.ended')}</p>
${stillLoggedIn.length > 0 && html`<h2>${texts.of('logout.stillIn')}</h2><ul id="still-logged-in">${stillLoggedIn.map(participantItem)}</ul><p class="alert" role="alert">${texts.of('logout.partial')}</p>`}
${confirmed.length > 0 && html`<h2>${texts.of('logout.also')}</h2><ul>${confirmed.map(participantItem)}</ul>`}
<p>${button(returnTo ?? homeUrl, texts.of('continue'))}</p>`;
  return { title: texts.of(stillLoggedIn.length > 0 ? 'logout.partly' : 'logout.done'), body };
}

export function notLoggedInPage(texts: Texts, { key, urls }: AnyEndpoint): Page {
  return {
    title: key,
    body: html`<p>${texts.of('home.loggedOut')}</p><p>${button(urls.login, texts.of('logIn'))}</p>`,
  };
}
