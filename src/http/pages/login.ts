import { withQuery } from '../../base/urls.js';
import type { IdpEndpoint } from '../../config/model.js';
import { CHANGE_ACCOUNT, type ConsentForm, type Form } from '../../login/goal.js';
import type { LoginForm } from '../../login/methods.js';
import type { EnrolForm, FactorForm } from '../../login/second-step.js';
import type { TextName } from '../../texts/en.js';
import type { Texts } from '../../texts/texts.js';
import { formAlert, type View } from './errors.js';
import { appSetUp, codeForm, type FormTarget, passkeyForm, postForm } from './factor-parts.js';
import { fill, html, type Html, type Part } from './html.js';
import { button, facts, hasRemoteLogo, logoImage, type Page, valueList } from './layout.js';

const targetOf = (action: string, { handle, csrf }: Form): FormTarget => ({
  action,
  fields: { request: handle, csrf },
});

/** What all the steps of a login have around their own content. */
function stepPage(view: View, title: TextName, { handle, application, error }: Form, content: Part): Page {
  const { texts } = view;
  const purpose = application
    ? html`${logoImage(application)}${fill(texts.of('login.toContinue'), { name: application.name })}`
    : handle === CHANGE_ACCOUNT && texts.of('login.confirm');
  const body = html`${purpose && html`<p class="soft">${purpose}</p>`}
${formAlert(view, error)}
<div class="login">${content}</div>`;
  return { kind: 'form', title: texts.of(title), body, hasRemoteImages: hasRemoteLogo([application]) };
}

function passwordFields(texts: Texts, username: string): Html {
  const show = texts.of('login.showPassword');
  return html`
<label for="username">${texts.of('login.username')}</label>
<input id="username" name="username" type="text" value="${username}" autocomplete="username" autocapitalize="none" spellcheck="false" required${!username && ' autofocus'}>
<label for="password">${texts.of('login.password')}</label>
<input id="password" name="password" type="password" autocomplete="current-password" autocapitalize="none" spellcheck="false" required${username && ' autofocus'}>
<button type="button" class="reveal" data-show="${show}" data-hide="${texts.of('login.hidePassword')}" hidden>${show}</button>
<button type="submit">${texts.of('logIn')}</button>`;
}

export function loginPage(view: View, { urls }: IdpEndpoint, form: LoginForm): Page {
  const { texts } = view;
  const parts = form.offers.map((offer) => {
    if (offer.kind === 'password')
      return postForm(targetOf(urls.login, form), passwordFields(texts, form.username ?? ''));
    if (offer.kind === 'passkey') return passkeyForm(texts, targetOf(urls.passkey, form), offer.options);
    // What was typed beside a wrong password may be a password, and is no hint for another provider.
    const url = withQuery(urls.login, {
      request: form.handle,
      source: offer.source,
      login_hint: form.error ? undefined : form.username,
    });
    return button(url, fill(texts.of('login.with'), { name: offer.name }), 'second');
  });
  return stepPage(view, 'logIn', form, parts);
}

function cancelForm(texts: Texts, { urls }: IdpEndpoint, form: FactorForm | EnrolForm): Part {
  const fields = { request: form.handle, csrf: form.csrf, cancel: 'true' };
  return (
    form.canCancel &&
    postForm({ action: urls.factor, fields }, html`<button type="submit" class="second">${texts.of('cancel')}</button>`)
  );
}

export function factorPage(view: View, idp: IdpEndpoint, form: FactorForm): Page {
  const [{ texts }, target] = [view, targetOf(idp.urls.factor, form)];
  const ways = form.hasApp
    ? [codeForm(texts, target, 'factor.code'), passkeyForm(texts, target, form.passkey)]
    : [
        passkeyForm(texts, target, form.passkey, 'first'),
        html`<noscript><p>${texts.of('passkey.needsScript')}</p></noscript>`,
        codeForm(texts, target, 'factor.recoveryCode', 'second'),
      ];
  const hint = fill(texts.of('factor.hint'), { user: html`<strong>${form.user}</strong>` });
  return stepPage(view, 'factor.title', form, html`<p>${hint}</p>${ways}${cancelForm(texts, idp, form)}`);
}

export function enrolPage(view: View, idp: IdpEndpoint, form: EnrolForm): Page {
  const [{ texts }, target] = [view, targetOf(idp.urls.enrol, form)];
  return stepPage(view, 'enrol.title', form, [
    appSetUp(texts, target, form.user, form.app),
    passkeyForm(texts, target, form.passkey),
    cancelForm(texts, idp, form),
  ]);
}

export function consentPage({ texts }: View, { urls }: IdpEndpoint, form: ConsentForm): Page {
  const { application, handle, csrf, mark, privacyUrl } = form;
  const names = { name: html`<strong>${application?.name}</strong>`, user: html`<strong>${form.user}</strong>` };
  const rows = form.disclosures.map(
    ({ label = texts.of('consent.identifier'), values }) =>
      [label, values.length > 0 ? valueList(values) : texts.of('consent.none')] as const,
  );
  const answer = (more: Record<string, string>, control: Html): Html =>
    postForm({ action: urls.consent, fields: { request: handle, csrf, ...more } }, control);
  const body = html`<p>${application && logoImage(application)}${fill(texts.of('consent.hint'), names)}</p>
${facts(rows)}
${privacyUrl && html`<p><a href="${privacyUrl}">${texts.of('consent.privacy')}</a></p>`}
<p class="soft">${texts.of('consent.remembered')}</p>
<div class="actions">${answer({ mark }, html`<button type="submit">${texts.of('consent.accept')}</button>`)}${answer({ cancel: 'true' }, html`<button type="submit" class="second">${texts.of('consent.decline')}</button>`)}</div>`;
  return { kind: 'form', title: texts.of('consent.title'), body, hasRemoteImages: hasRemoteLogo([application]) };
}
