import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Branding } from '../config/model.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import { PAOS_TYPE } from '../sp/ecp.js';
import type { Texts } from '../util/texts/texts.js';
import { autoPostPage } from './pages/common.js';
import { type Page, renderPage } from './pages/layout.js';

export interface Reply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: string;
  /** A page to send instead of `body`. `renderReply` applies the branding and turns it into a body. */
  readonly page?: Page;
  /** Set if the browser must not repeat the request that produced `page`, such as a POST or a single-use URL. */
  readonly historyTarget?: HistoryTarget;
}

/**
 * Keeps a request that must not be repeated out of the browser's history (Post/Redirect/Get). The page is stored, and
 * the browser is redirected to `url` to see it. Back, Forward and Reload then lead to `url`.
 */
export interface HistoryTarget {
  readonly url: string;
  /**
   * How long `url` shows the stored page: until the page expires (`always`), or only while the browser has no session
   * (`while logged out`). By default the page is shown once. After that, `url` shows its usual content.
   */
  readonly lasts?: 'always' | 'while logged out';
}

const SECURITY_HEADERS = {
  'Cache-Control': 'no-store',
  'X-Content-Type-Options': 'nosniff',
  'X-Frame-Options': 'DENY',
  // Signet's URLs contain SAML messages and the IDs of stored logins, so the Referer header is limited to the origin.
  // "no-referrer" is not used, because it would also blank the Origin header, which peers check.
  'Referrer-Policy': 'strict-origin',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
};

export const pageReply = (page: Page, status = 200, historyTarget?: HistoryTarget): Reply => ({
  status,
  headers: {},
  page,
  historyTarget,
});

export function renderReply(reply: Reply, branding: Branding, language: string): Reply {
  if (!reply.page) return reply;
  const { text, policy } = renderPage(reply.page, branding, language);
  const headers = { ...reply.headers, 'Content-Type': 'text/html; charset=utf-8', 'Content-Security-Policy': policy };
  return { status: reply.status, headers, body: text };
}

export const textReply = (type: string, body: string, status = 200): Reply => ({
  status,
  headers: { 'Content-Type': `${type}; charset=utf-8` },
  body,
});

/**
 * Builds a PAOS reply for an ECP client. The Content-Type has no charset, because such clients compare the whole
 * header.
 */
export const paosReply = (body: string): Reply => ({ status: 200, headers: { 'Content-Type': PAOS_TYPE }, body });

export const jsonReply = (value: unknown, status = 200): Reply =>
  textReply('application/json', JSON.stringify(value), status);

export const withHeaders = (reply: Reply, headers: Record<string, string>): Reply => ({
  ...reply,
  headers: { ...reply.headers, ...headers },
});

export const redirectReply = (url: string): Reply => ({ status: 303, headers: { Location: url } });

export const browserMessageReply = (texts: Texts, message: BrowserMessage, historyTarget?: HistoryTarget): Reply =>
  message.kind === 'post'
    ? pageReply(autoPostPage(texts, message.url, message.fields), 200, historyTarget)
    : redirectReply(message.url);

/** Returns a reply's headers, other than Set-Cookie. */
export function headersOf({ status, headers, body = '' }: Reply): Record<string, string> {
  const allHeaders: Record<string, string> = Object.assign({}, SECURITY_HEADERS, headers);
  if (status !== 304) allHeaders['Content-Length'] = String(Buffer.byteLength(body));
  return allHeaders;
}

export function send(response: ServerResponse, reply: Reply, cookies: string[] = []): void {
  const { status, body = '' } = reply;
  const allHeaders: OutgoingHttpHeaders = headersOf(reply);
  // A Set-Cookie header passed to `writeHead` replaces those that the embedding application has set, so they are
  // merged.
  if (cookies.length > 0)
    allHeaders['Set-Cookie'] = [response.getHeader('set-cookie') ?? [], cookies].flat().map(String);
  response.writeHead(status, allHeaders);
  const { req: request } = response;
  if (request.complete || request.destroyed || !request.headers['content-length']) return void response.end(body);
  // The request's body is still arriving. The reply is written now, but ended only after the rest of that body has been
  // discarded, because closing the socket with unread data would reset the connection.
  response.write(body);
  request.once('close', () => response.end()).resume();
}
