import type { Account, FactorsView } from '../../account/account.js';
import type { AppForm } from '../../account/actions.js';
import { formatInstant } from '../../base/text.js';
import type { IdpEndpoint } from '../../config/model.js';
import { type App, isEnrolled, type Passkey } from '../../factors/records.js';
import { CHANGE_ACCOUNT, urlOf } from '../../login/goal.js';
import type { TextName } from '../../texts/en.js';
import type { Texts } from '../../texts/texts.js';
import { formAlert, type View } from './errors.js';
import { appSetUp, passkeyForm, postForm } from './factor-parts.js';
import { fill, html, type Html, type Part } from './html.js';
import { button, loggedInAs, type Page } from './layout.js';

/** The server does not know the user’s time zone, so it names the one that it uses. */
function when(texts: Texts, name: TextName, time: number | undefined): Part {
  if (time === undefined) return undefined;
  const text = new Date(time).toLocaleString([texts.language, 'en'], {
    dateStyle: 'medium',
    timeStyle: 'short',
    timeZone: 'UTC',
  });
  return fill(texts.of(name), { time: html`<time datetime="${formatInstant(time)}">${text} UTC</time>` });
}

function item(name: string, details: readonly Part[], action: Part): Html {
  const lines = details.filter(Boolean).map((detail) => html`<br><span class="soft">${detail}</span>`);
  return html`<li><div><strong>${name}</strong>${lines}</div>${action}</li>`;
}

/** The button for one change, which only a fresh login is shown. */
type Act = (label: TextName, action: string, id?: string) => Part;

function factorSection(
  texts: Texts,
  { urls }: IdpEndpoint,
  { csrf, mayChange }: Account,
  { factors, needsLink, passkey }: FactorsView,
  act: Act,
): Html {
  const { app, passkeys, recoveryCodes } = factors;
  const times = ({ addedAt, usedAt }: App | Passkey): Part[] => [
    when(texts, 'account.added', addedAt),
    when(texts, 'account.used', usedAt),
  ];
  const list = html`<ul class="items">${[
    app && item(texts.of('account.app'), times(app), act('account.remove', 'remove', 'app')),
    passkeys.map((one) =>
      item(texts.of('account.passkey'), [one.client, ...times(one)], act('account.remove', 'remove', one.id)),
    ),
    item(
      texts.of('account.recoveryCodes'),
      [fill(texts.of('account.codesLeft'), { count: recoveryCodes.length })],
      act('account.renewCodes', 'renew-codes'),
    ),
  ]}</ul>`;
  const adding = [
    passkeyForm(texts, { action: urls.account, fields: { csrf, action: 'add' } }, passkey),
    button(urls.addApp, texts.of(app ? 'account.replaceApp' : 'account.addApp'), 'second'),
  ];
  return html`<h2>${texts.of('account.factors')}</h2>${isEnrolled(factors) ? list : html`<p>${texts.of('account.noFactors')}</p>`}
${needsLink ? html`<p>${texts.of('account.needsLink')}</p>` : mayChange && html`<div class="actions">${adding}</div>`}`;
}

export function accountPage(view: View, idp: IdpEndpoint, account: Account): Page {
  const [{ texts }, { urls }, { csrf, mayChange, own, stillLoggedIn }] = [view, idp, account];
  const act: Act = (label, action, id) =>
    mayChange &&
    postForm(
      { action: urls.account, fields: { csrf, action, id } },
      html`<button type="submit" class="second">${texts.of(label)}</button>`,
    );
  const sessions = account.sessions.map(({ name, isCurrent, client, since, applications }) =>
    item(
      texts.of(isCurrent ? 'account.thisBrowser' : 'account.otherBrowser'),
      [client, when(texts, 'account.since', since), applications.join(', ')],
      !isCurrent && act('account.endSession', 'end-session', name),
    ),
  );
  const consents = account.consents.map(({ sp, spName, labels, givenAt }) =>
    item(
      spName,
      [labels.join(', '), when(texts, 'account.agreed', givenAt)],
      postForm(
        { action: urls.account, fields: { csrf, action: 'withdraw', id: sp } },
        html`<button type="submit" class="second">${texts.of('account.withdraw')}</button>`,
      ),
    ),
  );
  const body = html`${loggedInAs(texts, account.user)}${formAlert(view, account.error)}
${stillLoggedIn && html`<p class="alert" role="alert">${fill(texts.of('account.stillIn'), { names: stillLoggedIn.join(', ') })}</p>`}
${!mayChange && html`<p>${button(urlOf(idp, { handle: CHANGE_ACCOUNT }), texts.of('account.unlock'))}</p>`}
${own && factorSection(texts, idp, account, own, act)}
<h2>${texts.of('account.sessions')}</h2><ul class="items">${sessions}</ul>
${consents.length > 0 && html`<h2>${texts.of('account.consents')}</h2><ul class="items">${consents}</ul>`}
<p class="actions">${button(urls.home, texts.of('home.applications'), 'second')}${button(urls.logout, texts.of('logOut'), 'second')}</p>`;
  // A form that has gone stale leads to a login, which for an upstream user is at their provider.
  return { kind: own ? 'form' : 'onward', title: texts.of('account.title'), body };
}

export function appPage(view: View, { urls }: IdpEndpoint, { user, csrf, app, error }: AppForm): Page {
  const { texts } = view;
  const form = appSetUp(texts, { action: urls.account, fields: { csrf, action: 'add' } }, user, app);
  const body = html`${formAlert(view, error)}<div class="login">${form}${button(urls.account, texts.of('cancel'), 'second')}</div>`;
  return { kind: 'form', title: texts.of('account.addApp'), body };
}
