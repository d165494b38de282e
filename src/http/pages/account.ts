import { isEnrolled, type Passkey, type TotpFactor } from '../../authn/mfa/records.js';
import { MANAGE_ACCOUNT, resumeUrlOf } from '../../authn/transaction.js';
import type { AccountView, FactorsView } from '../../idp/account/account.js';
import type { AppForm } from '../../idp/account/actions.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import { formatInstant } from '../../util/text.js';
import type { TextName } from '../../util/texts/en.js';
import type { Texts } from '../../util/texts/texts.js';
import { formAlert, type PageContext } from './errors.js';
import { passkeyForm, postForm, totpSetupForm } from './factor-parts.js';
import { fillText, html, type Html, type HtmlContent } from './html.js';
import { button, loggedInAs, type Page } from './layout.js';

/** The server does not know the user's time zone, so it shows UTC and says so. */
function timeText(texts: Texts, name: TextName, time: number | undefined): HtmlContent {
  if (time === undefined) return undefined;
  const text = new Date(time).toLocaleString([texts.language, 'en'], {
    dateStyle: 'medium',
    timeStyle: 'short',
    timeZone: 'UTC',
  });
  return fillText(texts.of(name), { time: html`<time datetime="${formatInstant(time)}">${text} UTC</time>` });
}

function listItem(name: string, details: readonly HtmlContent[], action: HtmlContent): Html {
  const lines = details.filter(Boolean).map((detail) => html`<br><span class="soft">${detail}</span>`);
  return html`<li><div><strong>${name}</strong>${lines}</div>${action}</li>`;
}

/**
 * Renders the button for one change to the account. It renders nothing unless `mayChange` is true, which requires a
 * recent login, with a second factor if the user has enrolled any.
 */
type ActionButton = (label: TextName, action: string, id?: string) => HtmlContent;

/**
 * Renders the user's second factors. `app` is an authenticator app (TOTP). `needsLink` is true if the user has no
 * second factor yet, and needs an invitation link to add the first.
 */
function factorSection(
  texts: Texts,
  { urls }: IdpEndpoint,
  { csrf, mayChange }: AccountView,
  { factors, needsLink, passkey: registrationOptions }: FactorsView,
  actionButton: ActionButton,
): Html {
  const { app, passkeys, recoveryCodes } = factors;
  const times = ({ addedAt, usedAt }: TotpFactor | Passkey): HtmlContent[] => [
    timeText(texts, 'account.added', addedAt),
    timeText(texts, 'account.used', usedAt),
  ];
  const list = html`<ul class="items">${[
    app && listItem(texts.of('account.app'), times(app), actionButton('account.remove', 'remove', 'app')),
    passkeys.map((savedPasskey) =>
      listItem(
        texts.of('account.passkey'),
        [savedPasskey.client, ...times(savedPasskey)],
        actionButton('account.remove', 'remove', savedPasskey.id),
      ),
    ),
    listItem(
      texts.of('account.recoveryCodes'),
      [fillText(texts.of('account.codesLeft'), { count: recoveryCodes.length })],
      actionButton('account.renewCodes', 'renew-codes'),
    ),
  ]}</ul>`;
  // 'second' is the CSS class of a secondary button.
  const addButtons = [
    passkeyForm(texts, { action: urls.account, fields: { csrf, action: 'add' } }, registrationOptions),
    button(urls.addApp, texts.of(app ? 'account.replaceApp' : 'account.addApp'), 'second'),
  ];
  return html`<h2>${texts.of('account.factors')}</h2>${isEnrolled(factors) ? list : html`<p>${texts.of('account.noFactors')}</p>`}
${needsLink ? html`<p>${texts.of('account.needsLink')}</p>` : mayChange && html`<div class="actions">${addButtons}</div>`}`;
}

export function accountPage(context: PageContext, idp: IdpEndpoint, account: AccountView): Page {
  const { texts } = context;
  const { urls } = idp;
  // `stillLoggedIn` names the SPs that did not confirm the logout of a session that the user has just ended.
  const { csrf, mayChange, factorsView, stillLoggedIn } = account;
  const actionButton: ActionButton = (label, action, id) =>
    mayChange &&
    postForm(
      { action: urls.account, fields: { csrf, action, id } },
      html`<button type="submit" class="second">${texts.of(label)}</button>`,
    );
  const sessions = account.sessions.map(({ name: sessionDigest, isCurrent, client, since, applications }) =>
    listItem(
      texts.of(isCurrent ? 'account.thisBrowser' : 'account.otherBrowser'),
      [client, timeText(texts, 'account.since', since), applications.join(', ')],
      !isCurrent && actionButton('account.endSession', 'end-session', sessionDigest),
    ),
  );
  const consents = account.consents.map(({ sp, spName, labels, givenAt }) =>
    listItem(
      spName,
      [labels.join(', '), timeText(texts, 'account.agreed', givenAt)],
      postForm(
        { action: urls.account, fields: { csrf, action: 'withdraw', id: sp } },
        html`<button type="submit" class="second">${texts.of('account.withdraw')}</button>`,
      ),
    ),
  );
  // If the user is not allowed to make changes yet, the MANAGE_ACCOUNT link starts the login that allows them.
  const body = html`${loggedInAs(texts, account.user)}${formAlert(context, account.error)}
${stillLoggedIn && html`<p class="alert" role="alert">${fillText(texts.of('account.stillIn'), { names: stillLoggedIn.join(', ') })}</p>`}
${!mayChange && html`<p>${button(resumeUrlOf(idp, { handle: MANAGE_ACCOUNT }), texts.of('account.unlock'))}</p>`}
${factorsView && factorSection(texts, idp, account, factorsView, actionButton)}
<h2>${texts.of('account.sessions')}</h2><ul class="items">${sessions}</ul>
${consents.length > 0 && html`<h2>${texts.of('account.consents')}</h2><ul class="items">${consents}</ul>`}
<p class="actions">${button(urls.home, texts.of('home.applications'), 'second')}${button(urls.logout, texts.of('logOut'), 'second')}</p>`;
  // Submitting an expired form redirects to a login. For a user of an upstream provider, that login is on another
  // origin. Such a user has no `factorsView`, and gets the kind 'onward', whose Content-Security-Policy allows that
  // redirect.
  return { kind: factorsView ? 'form' : 'onward', title: texts.of('account.title'), body };
}

/** Renders the page on which a user sets up an authenticator app (TOTP). */
export function totpSetupPage(context: PageContext, { urls }: IdpEndpoint, { user, csrf, app, error }: AppForm): Page {
  const { texts } = context;
  const form = totpSetupForm(texts, { action: urls.account, fields: { csrf, action: 'add' } }, user, app);
  const body = html`${formAlert(context, error)}<div class="login">${form}${button(urls.account, texts.of('cancel'), 'second')}</div>`;
  return { kind: 'form', title: texts.of('account.addApp'), body };
}
