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

/** Shows only the error's public message. A note, and a message that has no translation, stay in English. */
function publicText({ publicCode, publicMessage }: SignetError, texts: Texts): HtmlContent {
  const translation = texts.ofError(publicCode);
  const rest = translation ? publicMessage.slice(ERROR_CODES[publicCode].message.length).trim() : publicMessage;
  if (/^en\b/.test(texts.language)) return [translation, rest].filter(Boolean).join(' ');
  return html`${translation ?? texts.of('failure.general')}${rest && html` <span lang="en">${rest}</span>`}`;
}

const supportLink = ({ texts, branding: { supportUrl } }: PageContext): HtmlContent =>
  supportUrl && html`<p><a href="${supportUrl}">${texts.of('failure.support')}</a></p>`;

/** Renders the error above a form that can be submitted again. */
export function formAlert(page: PageContext, error: SignetError | undefined): HtmlContent {
  if (!error) return undefined;
  const { texts, reference } = page;
  // A typing error gets no reference, because it needs no admin, and the page for a wrong password must be identical
  // for every name.
  const isTypingError = error.publicCode === 'CREDENTIALS_INVALID' || error.publicCode === 'CODE_INVALID';
  const details =
    !isTypingError &&
    html` <span class="soft">${texts.of('failure.reference')} <code>${reference}</code>, ${error.publicCode}.</span>`;
  return html`<p class="alert" role="alert">${publicText(error, texts)}${details}</p>${supportLink(page)}`;
}

const TITLES: Partial<Record<number, TextName>> = { 404: 'failure.notFound', 503: 'failure.unavailable' };

/** The page shows a reference with which an admin can find the details in the log. */
export function errorPage(page: PageContext, error: SignetError, homeUrl: string): Page {
  const { texts, reference } = page;
  const title = error.publicCode === 'ACCESS_DENIED' ? 'failure.denied' : (TITLES[error.httpStatus] ?? 'failure.title');
  const body = html`<p class="alert" role="alert">${publicText(error, texts)}</p>
<p>${texts.of('failure.hint')}</p>
${definitionList([
  [texts.of('failure.reference'), html`<code>${reference}</code>`],
  [texts.of('failure.code'), html`<code>${error.publicCode}</code>`],
])}
${supportLink(page)}<p>${button(homeUrl, texts.of('failure.restart'))}</p>`;
  return { title: texts.of(title), body };
}
