import type { RecoveryCodes } from '../../authn/authenticate.js';
import type { PasskeyOptions } from '../../authn/mfa/passkeys.js';
import type { TotpSetup } from '../../authn/mfa/totp.js';
import type { TextName } from '../../util/texts/en.js';
import type { Texts } from '../../util/texts/texts.js';
import { fillText, type Html, html, type HtmlContent } from './html.js';
import { button, hiddenFields, type Page } from './layout.js';

/** A form's action and hidden fields. */
export interface FormTarget {
  readonly action: string;
  readonly fields: Readonly<Record<string, string | undefined>>;
}

export const postForm = ({ action, fields }: FormTarget, content: HtmlContent): Html =>
  html`<form method="post" action="${action}">${hiddenFields(fields)}${content}</form>`;

/**
 * Renders the form that registers a passkey or logs in with a passkey. Only the WebAuthn options for a registration
 * have a `user`. The form is hidden until the page's script finds that the browser supports passkeys.
 */
export function passkeyForm(
  texts: Texts,
  { action, fields }: FormTarget,
  options: PasskeyOptions | undefined,
  buttonStyle: 'first' | 'second' = 'second',
): HtmlContent {
  if (!options) return undefined;
  return html`<form method="post" action="${action}" data-passkey="${JSON.stringify(options)}" hidden>${hiddenFields({ ...fields, passkey: '' })}
<button type="button"${buttonStyle === 'second' && html` class="second"`}>${texts.of('user' in options ? 'passkey.add' : 'passkey.use')}</button>
<p class="alert" role="alert" hidden>${texts.of('passkey.failed')}</p></form>`;
}

/**
 * Renders the form for a one-time code. The label also selects the input's behaviour. 'factor.code', the usual prompt
 * at a login, gets the focus. Only 'enrol.code', which sets up an authenticator app, gets a numeric keyboard, because
 * the other forms also accept recovery codes, which contain letters.
 */
export function codeForm(
  texts: Texts,
  target: FormTarget,
  label: TextName,
  buttonStyle: 'first' | 'second' = 'first',
): Html {
  return postForm(
    target,
    html`<label for="code">${texts.of(label)}</label>
<input id="code" name="code" type="text" autocomplete="one-time-code" autocapitalize="none" spellcheck="false" required${label === 'enrol.code' && html` inputmode="numeric"`}${label === 'factor.code' && ' autofocus'}>
<button type="submit"${buttonStyle === 'second' && html` class="second"`}>${texts.of('factor.verify')}</button>`,
  );
}

/** Renders the setup of an authenticator app. The secret is also shown in groups of four characters, for typing in. */
export function totpSetupForm(
  texts: Texts,
  target: FormTarget,
  user: string,
  { secret, uri, qrImage }: TotpSetup,
): Html {
  return html`<p>${fillText(texts.of('enrol.scan'), { user: html`<strong>${user}</strong>` })}</p>
<img class="qr" src="${qrImage}" alt="${texts.of('enrol.qr')}">
<p><a href="${uri}">${texts.of('enrol.open')}</a></p>
<p class="soft">${texts.of('enrol.key')}<br><code>${secret.replace(/.{4}(?!$)/g, '$& ')}</code></p>
${codeForm(texts, target, 'enrol.code')}`;
}

export function recoveryCodesPage(texts: Texts, { codes, next }: RecoveryCodes): Page {
  const body = html`<p>${texts.of('recovery.hint')}</p>
<ul class="codes">${codes.map((code) => html`<li><code>${code}</code></li>`)}</ul>
<p>${button(next, texts.of('continue'))}</p>`;
  return { title: texts.of('recovery.title'), body };
}
