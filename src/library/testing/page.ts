import { DOMParser, type Document } from '@xmldom/xmldom';
import { ERROR_CODES, type ErrorCode } from '../../util/error-codes.js';
import { truncate } from '../../util/errors.js';
import { redactedUrl } from '../../util/urls.js';
import { TestLoginError } from './errors.js';

/** A request that a browser makes. It is a POST if it has a form. */
export interface Navigation {
  readonly url: URL;
  readonly form?: URLSearchParams;
}

export interface Page {
  readonly url: URL;
  readonly status: number;
  readonly headers: Headers;
  readonly body: string;
}

const EXCERPT_LENGTH = 200;

/** Returns undefined for a page that cannot be parsed, because an application's pages can contain anything. */
function parseHtml(text: string): Document | undefined {
  try {
    return new DOMParser({ onError: () => undefined }).parseFromString(text, 'text/html');
  } catch {
    return undefined;
  }
}

export const hasSamlRequest = ({ url, form }: Navigation): boolean => (form ?? url.searchParams).has('SAMLRequest');

/** Returns the request that a browser makes by itself after this page: a redirect, or the POST of a SAML message. */
export function nextNavigation({ url, status, headers, body }: Page): Navigation | undefined {
  const location = status >= 300 && status < 400 && headers.get('location');
  if (location) return { url: new URL(location, url) };
  const [element] = /name="SAML(Request|Response)"/.test(body)
    ? (parseHtml(body)?.getElementsByTagName('form') ?? [])
    : [];
  if (!element) return undefined;
  const form = new URLSearchParams();
  for (const input of element.getElementsByTagName('input'))
    form.append(input.getAttribute('name') ?? '', input.getAttribute('value') ?? '');
  return { url: new URL(element.getAttribute('action') ?? '', url), form };
}

/** True for the page on which Signet asks the user to choose one of several IdPs. */
export const isChooser = ({ url, status, body }: Page): boolean =>
  status === 200 && url.pathname.endsWith('/login') && body.includes('role="search"') && !url.searchParams.has('idp');

const isErrorCode = (word: string): word is ErrorCode => Object.hasOwn(ERROR_CODES, word);

/** Describes a failed login with what the page says. An application's own page or redirect may name a code too. */
export function failureOn({ url, status, headers, body }: Page, summary: string): TestLoginError {
  const location = headers.get('location');
  const code = `${body} ${location}`.match(/\b[A-Z][A-Z\d]*(?:_[A-Z\d]+)+\b/g)?.find(isErrorCode);
  const reference = /(?:<code>|"reference":")([\da-f]{12})\b/.exec(body)?.[1];
  const alert = /<p class="alert"[^]*?<\/p>/.exec(body)?.[0];
  const text =
    (alert && parseHtml(alert)?.documentElement?.textContent) ??
    truncate(
      body
        .replace(/<head>[^]*<\/head>|<[^<>]*>/g, ' ')
        .replace(/\s+/g, ' ')
        .trim(),
      EXCERPT_LENGTH,
    );
  const sentences = [
    `${summary}${code ? ` (${code})` : ''}.`,
    `${redactedUrl(url.href)} answered ${status}${location ? `, with a redirect to ${location}` : text && `: ${text}`}`,
    code && `Fix: ${ERROR_CODES[code].fix}`,
    reference && `The application’s logger and onRefusal hook have the details, under the reference ${reference}.`,
  ];
  return new TestLoginError(sentences.filter(Boolean).join('\n'), { code, status, reference });
}
