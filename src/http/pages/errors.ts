import type { Branding } from '../../config/model.js';
import { ERROR_CODES } from '../../util/error-codes.js';
import type { SignetError } from '../../util/errors.js';
import type { TextName } from '../../util/texts/en.js';
import type { Texts } from '../../util/texts/texts.js';
import { html, type HtmlContent } from './html.js';
import { button, definitionList, type Page } from './layout.js';

/** What a page needs to know about its request. */
export interface PageContext {
  readonly texts: Texts;
  readonly branding: Branding;
  readonly reference: string;
}

/**
 * Returns the error's public message in the page's language. Any text after the code's standard message stays in
 * English, and so does a message that has no translation.
 */
function publicText({ publicCode, publicMessage }: SignetError, texts: Texts): HtmlContent {
  const translation = texts.ofError(publicCode);
  const untranslatedText = translation
    ? publicMessage.slice(ERROR_CODES[publicCode].message.length).trim()
    : publicMessage;
  if (/^en\b/.test(texts.language)) return [translation, untranslatedText].filter(Boolean).join(' ');
  return html`${translation ?? texts.of('failure.general')}${untranslatedText && html` <span lang="en">${untranslatedText}</span>`}`;
}

const supportLink = ({ texts, branding: { supportUrl } }: PageContext): HtmlContent =>
  supportUrl && html`<p><a href="${supportUrl}">${texts.of('failure.support')}</a></p>`;

/** Renders the error above a form that can be submitted again. */
export function formAlert(context: PageContext, error: SignetError | undefined): HtmlContent {
  if (!error) return undefined;
  const { texts, reference } = context;
  // A wrong password or code is shown without a reference, because it needs no admin, and because the page for a wrong
  // password must be identical for every user name.
  const isTypingError = error.publicCode === 'CREDENTIALS_INVALID' || error.publicCode === 'CODE_INVALID';
  const details =
    !isTypingError &&
    html` <span class="soft">${texts.of('failure.reference')} <code>${reference}</code>, ${error.publicCode}.</span>`;
  return html`<p class="alert" role="alert">${publicText(error, texts)}${details}</p>${supportLink(context)}`;
}

const TITLES: Partial<Record<number, TextName>> = { 404: 'failure.notFound', 503: 'failure.unavailable' };

/** The page shows a reference with which an admin can find the details in the log. */
export function errorPage(context: PageContext, error: SignetError, homeUrl: string): Page {
  const { texts, reference } = context;
  const title = error.publicCode === 'ACCESS_DENIED' ? 'failure.denied' : (TITLES[error.httpStatus] ?? 'failure.title');
  const body = html`<p class="alert" role="alert">${publicText(error, texts)}</p>
<p>${texts.of('failure.hint')}</p>
${definitionList([
  [texts.of('failure.reference'), html`<code>${reference}</code>`],
  [texts.of('failure.code'), html`<code>${error.publicCode}</code>`],
])}
${supportLink(context)}<p>${button(homeUrl, texts.of('failure.restart'))}</p>`;
  return { title: texts.of(title), body };
}
