import type { LoginFormFields } from '../../authn/forms.js';
import type { LoginForm } from '../../authn/login-page.js';
import type { EnrolForm, FactorForm } from '../../authn/second-factor.js';
import { MANAGE_ACCOUNT } from '../../authn/transaction.js';
import type { IdpEndpoint } from '../../idp/endpoint.js';
import type { ConsentForm } from '../../idp/sso/consent-step.js';
import type { TextName } from '../../util/texts/en.js';
import type { Texts } from '../../util/texts/texts.js';
import { withQuery } from '../../util/urls.js';
import { formAlert, type PageContext } from './errors.js';
import { codeForm, type FormTarget, passkeyForm, postForm, totpSetupForm } from './factor-parts.js';
import { fillText, html, type Html, type HtmlContent } from './html.js';
import { button, definitionList, hasRemoteLogo, logoImage, type Page, valueList } from './layout.js';

/** Returns a form's action URL and hidden fields. `handle` identifies the login in progress. */
const targetOf = (action: string, { handle, csrf }: LoginFormFields): FormTarget => ({
  action,
  fields: { request: handle, csrf },
});

/**
 * Renders the layout that every step of a login shares, with a line that says why the user is logging in. The reason is
 * an application (an SP) or, if the handle is the fixed value MANAGE_ACCOUNT, a change to the user's own account.
 */
function stepPage(
  context: PageContext,
  title: TextName,
  { handle, application, error }: LoginFormFields,
  content: HtmlContent,
): Page {
  const { texts } = context;
  const purpose = application
    ? html`${logoImage(application)}${fillText(texts.of('login.toContinue'), { name: application.name })}`
    : handle === MANAGE_ACCOUNT && texts.of('login.confirm');
  const body = html`${purpose && html`<p class="soft">${purpose}</p>`}
${formAlert(context, error)}
<div class="login">${content}</div>`;
  return { kind: 'form', title: texts.of(title), body, hasRemoteImages: hasRemoteLogo([application]) };
}

function passwordFields(texts: Texts, username: string): Html {
  const showLabel = texts.of('login.showPassword');
  return html`
<label for="username">${texts.of('login.username')}</label>
<input id="username" name="username" type="text" value="${username}" autocomplete="username" autocapitalize="none" spellcheck="false" required${!username && ' autofocus'}>
<label for="password">${texts.of('login.password')}</label>
<input id="password" name="password" type="password" autocomplete="current-password" autocapitalize="none" spellcheck="false" required${username && ' autofocus'}>
<button type="button" class="reveal" data-show="${showLabel}" data-hide="${texts.of('login.hidePassword')}" hidden>${showLabel}</button>
<button type="submit">${texts.of('logIn')}</button>`;
}

export function loginPage(context: PageContext, { urls }: IdpEndpoint, form: LoginForm): Page {
  const { texts } = context;
  const parts = form.options.map((option) => {
    if (option.kind === 'password')
      return postForm(targetOf(urls.login, form), passwordFields(texts, form.username ?? ''));
    if (option.kind === 'passkey') return passkeyForm(texts, targetOf(urls.passkey, form), option.options);
    // Any other option is an upstream provider, which gets the user name as a login hint. After a failed login the name
    // is left out, because the user might have typed the password into that field.
    const url = withQuery(urls.login, {
      request: form.handle,
      source: option.source,
      login_hint: form.error ? undefined : form.username,
    });
    return button(url, fillText(texts.of('login.with'), { name: option.name }), 'second');
  });
  return stepPage(context, 'logIn', form, parts);
}

function cancelForm(texts: Texts, { urls }: IdpEndpoint, form: FactorForm | EnrolForm): HtmlContent {
  const fields = { request: form.handle, csrf: form.csrf, cancel: 'true' };
  return (
    form.canCancel &&
    postForm({ action: urls.factor, fields }, html`<button type="submit" class="second">${texts.of('cancel')}</button>`)
  );
}

/**
 * Asks for a second factor. A user with an authenticator app (`hasApp`) is asked for its code first. Any other user is
 * asked for a passkey first, and can enter a recovery code instead.
 */
export function factorPage(context: PageContext, idp: IdpEndpoint, form: FactorForm): Page {
  const { texts } = context;
  const target = targetOf(idp.urls.factor, form);
  const factorForms = form.hasApp
    ? [codeForm(texts, target, 'factor.code'), passkeyForm(texts, target, form.passkey)]
    : [
        passkeyForm(texts, target, form.passkey, 'first'),
        html`<noscript><p>${texts.of('passkey.needsScript')}</p></noscript>`,
        codeForm(texts, target, 'factor.recoveryCode', 'second'),
      ];
  const hint = fillText(texts.of('factor.hint'), { user: html`<strong>${form.user}</strong>` });
  return stepPage(context, 'factor.title', form, html`<p>${hint}</p>${factorForms}${cancelForm(texts, idp, form)}`);
}

export function enrolPage(context: PageContext, idp: IdpEndpoint, form: EnrolForm): Page {
  const { texts } = context;
  const target = targetOf(idp.urls.enrol, form);
  return stepPage(context, 'enrol.title', form, [
    totpSetupForm(texts, target, form.user, form.app),
    passkeyForm(texts, target, form.passkey),
    cancelForm(texts, idp, form),
  ]);
}

export function consentPage({ texts }: PageContext, { urls }: IdpEndpoint, form: ConsentForm): Page {
  const { application, handle, csrf, digest, privacyUrl } = form;
  const placeholders = { name: html`<strong>${application?.name}</strong>`, user: html`<strong>${form.user}</strong>` };
  // Each disclosure is a piece of data that the SP will receive. The disclosure without a label is the user's
  // identifier.
  const rows = form.disclosures.map(
    ({ label = texts.of('consent.identifier'), values }) =>
      [label, values.length > 0 ? valueList(values) : texts.of('consent.none')] as const,
  );
  const answerForm = (answerFields: Record<string, string>, control: Html): Html =>
    postForm({ action: urls.consent, fields: { request: handle, csrf, ...answerFields } }, control);
  // The hidden field `mark` holds a digest of the data shown, so that the user's consent applies only to that data.
  const body = html`<p>${application && logoImage(application)}${fillText(texts.of('consent.hint'), placeholders)}</p>
${definitionList(rows)}
${privacyUrl && html`<p><a href="${privacyUrl}">${texts.of('consent.privacy')}</a></p>`}
<p class="soft">${texts.of('consent.remembered')}</p>
<div class="actions">${answerForm({ mark: digest }, html`<button type="submit">${texts.of('consent.accept')}</button>`)}${answerForm({ cancel: 'true' }, html`<button type="submit" class="second">${texts.of('consent.decline')}</button>`)}</div>`;
  return { kind: 'form', title: texts.of('consent.title'), body, hasRemoteImages: hasRemoteLogo([application]) };
}
