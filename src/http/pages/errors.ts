import type { Branding } from '../../config/model.js';
import { ERROR_CODES } from '../../error-codes.js';
import type { SignetError } from '../../errors.js';
import type { TextName } from '../../texts/en.js';
import type { Texts } from '../../texts/texts.js';
import { html, type Part } from './html.js';
import { button, facts, type Page } from './layout.js';

/** All that a page needs of the request that it answers. */
export interface View {
  readonly texts: Texts;
  readonly branding: Branding;
  readonly reference: string;
}

/** It shows only what the error allows the sender to know. A note, and a message that has no translation, stay English. */
function publicText({ publicCode, publicMessage }: SignetError, texts: Texts): Part {
  const own = texts.ofError(publicCode);
  const rest = own ? publicMessage.slice(ERROR_CODES[publicCode].message.length).trim() : publicMessage;
  if (/^en\b/.test(texts.language)) return [own, rest].filter(Boolean).join(' ');
  return html`${own ?? texts.of('failure.general')}${rest && html` <span lang="en">${rest}</span>`}`;
}

const supportLink = ({ texts, branding: { supportUrl } }: View): Part =>
  supportUrl && html`<p><a href="${supportUrl}">${texts.of('failure.support')}</a></p>`;

/** Above a form that can be sent again. */
export function formAlert(view: View, error: SignetError | undefined): Part {
  if (!error) return undefined;
  const { texts, reference } = view;
  // A slip of the finger needs no administrator, and a wrong password’s page must be the same for every name.
  const isSlip = error.publicCode === 'CREDENTIALS_INVALID' || error.publicCode === 'CODE_INVALID';
  const details =
    !isSlip &&
    html` <span class="soft">${texts.of('failure.reference')} <code>${reference}</code>, ${error.publicCode}.</span>`;
  return html`<p class="alert" role="alert">${publicText(error, texts)}${details}</p>${supportLink(view)}`;
}

const TITLES: Partial<Record<number, TextName>> = { 404: 'failure.notFound', 503: 'failure.unavailable' };

/** The reference finds the rest in the log. */
export function errorPage(view: View, error: SignetError, homeUrl: string): Page {
  const { texts, reference } = view;
  const title = error.publicCode === 'ACCESS_DENIED' ? 'failure.denied' : (TITLES[error.httpStatus] ?? 'failure.title');
  const body = html`<p class="alert" role="alert">${publicText(error, texts)}</p>
<p>${texts.of('failure.hint')}</p>
${facts([
  [texts.of('failure.reference'), html`<code>${reference}</code>`],
  [texts.of('failure.code'), html`<code>${error.publicCode}</code>`],
])}
${supportLink(view)}<p>${button(homeUrl, texts.of('failure.restart'))}</p>`;
  return { title: texts.of(title), body };
}
