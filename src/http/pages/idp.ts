import type { PeerDisplay } from '../../federation/peers/peer.js';
import type { Finished } from '../../idp/continue-login.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { Texts } from '../../util/texts/texts.js';
import { fillText, html } from './html.js';
import { button, hasRemoteLogo, linkList, loggedInAs, type Page } from './layout.js';

/** Renders the IdP's home page, which links to the applications (SPs) that the user can log in to. */
export function applicationsPage(
  texts: Texts,
  { urls }: IdpEndpoint,
  user: string,
  applications: readonly (PeerDisplay & { url: string })[],
): Page {
  const { compare } = new Intl.Collator([texts.language, 'en']);
  const sorted = applications.toSorted((a, b) => compare(a.name, b.name));
  const list = sorted.length > 0 ? linkList(sorted) : html`<p>${texts.of('home.none')}</p>`;
  return {
    title: texts.of('home.applications'),
    hasRemoteImages: hasRemoteLogo(applications),
    body: html`${loggedInAs(texts, user)}${list}<p class="actions">${button(urls.logout, texts.of('logOut'))}${button(urls.account, texts.of('account.title'), 'second')}</p>`,
  };
}

/** Renders the page for a user who returns to a login request that has been answered or has expired. */
export function finishedPage(texts: Texts, { urls }: IdpEndpoint, { isLoggedIn, application }: Finished): Page {
  // `application` is the SP that sent the request, if it is known. Its button then has the primary style ('first'), and
  // the home button the secondary style.
  const applicationButton =
    application && button(application.url, fillText(texts.of('finished.goTo'), { name: application.name }));
  return {
    title: texts.of(isLoggedIn ? 'finished.loggedIn' : 'finished.title'),
    body: html`<p>${texts.of('finished.hint')}</p><p class="actions">${applicationButton}${button(urls.home, texts.of('home.applications'), applicationButton ? 'second' : 'first')}</p>`,
  };
}
