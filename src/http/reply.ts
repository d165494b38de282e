import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Branding } from '../config/model.js';
import type { BrowserMessage } from '../saml/outbound/messages.js';
import { PAOS_TYPE } from '../sp/ecp.js';
import type { Texts } from '../texts/texts.js';
import { autoPostPage } from './pages/common.js';
import { type Page, renderPage } from './pages/layout.js';

export interface Reply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: string;
  /** In place of a body, until `rendered` gives it the organisation’s look. */
  readonly page?: Page;
  /** Set for a page that its own request could not give again. */
  readonly historyTarget?: HistoryTarget;
}

/** Where Back, Forward and Reload lead for such a page. */
export interface HistoryTarget {
  readonly url: string;
  /** They show the page itself again: always, or until the browser has a session. Default: it is shown once. */
  readonly lasts?: 'always' | 'while logged out';
}

const SECURITY_HEADERS = {
  'Cache-Control': 'no-store',
  'X-Content-Type-Options': 'nosniff',
  'X-Frame-Options': 'DENY',
  // URLs here carry messages and handles. "no-referrer" would also blank the Origin header, which peers check.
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

/** Clients compare this type as a whole, so it has no charset. */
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

export function send(response: ServerResponse, { status, headers, body = '' }: Reply, cookies: string[] = []): void {
  const all: OutgoingHttpHeaders = Object.assign({}, SECURITY_HEADERS, headers);
  // Beside any that the application has set.
  if (cookies.length > 0) all['Set-Cookie'] = [response.getHeader('set-cookie') ?? [], cookies].flat().map(String);
  if (status !== 304) all['Content-Length'] = Buffer.byteLength(body);
  response.writeHead(status, all);
  const { req: request } = response;
  if (request.complete || request.destroyed || !request.headers['content-length']) return void response.end(body);
  // The answer goes out now, and the rest of the body is dropped. Closing on it would reset the connection.
  response.write(body);
  request.once('close', () => response.end()).resume();
}
