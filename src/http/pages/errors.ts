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
  /** The ID of the request, with which an admin can find its details in the log. */
  readonly reference: string;
}

/**
 * Returns the error's public message in the page's language. That message is the standard English message of the error
 * code, sometimes followed by details. Only the standard message has translations, so the details stay in English. If
 * there is no translation, a page in another language shows a general text and then the whole English message.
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
  // A wrong password or one-time code is shown without a reference, because the user needs no help from an admin. Also,
  // the reference differs for each request, and the page for a wrong password must be identical for every user name, so
  // that it does not reveal which names exist.
  const isTypingError = error.publicCode === 'CREDENTIALS_INVALID' || error.publicCode === 'CODE_INVALID';
  const details =
    !isTypingError &&
    html` <span class="soft">${texts.of('failure.reference')} <code>${reference}</code>, ${error.publicCode}.</span>`;
  return html`<p class="alert" role="alert">${publicText(error, texts)}${details}</p>${supportLink(context)}`;
}

const TITLE_BY_STATUS: Partial<Record<number, TextName>> = { 404: 'failure.notFound', 503: 'failure.unavailable' };

/** Renders the page for a failed request. It shows only the error's public message and code, and the reference. */
export function errorPage(context: PageContext, error: SignetError, homeUrl: string): Page {
  const { texts, reference } = context;
  const title =
    error.publicCode === 'ACCESS_DENIED' ? 'failure.denied' : (TITLE_BY_STATUS[error.httpStatus] ?? 'failure.title');
  const body = html`<p class="alert" role="alert">${publicText(error, texts)}</p>
<p>${texts.of('failure.hint')}</p>
${definitionList([
  [texts.of('failure.reference'), html`<code>${reference}</code>`],
  [texts.of('failure.code'), html`<code>${error.publicCode}</code>`],
])}
${supportLink(context)}<p>${button(homeUrl, texts.of('failure.restart'))}</p>`;
  return { title: texts.of(title), body };
}
