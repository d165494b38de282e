import { keyFrom, sealValue, unsealValue } from '../base/sealed.js';
import { randomToken } from '../base/tokens.js';
import type { AnyEndpoint } from '../config/model.js';
import { refusal, SignetError } from '../errors.js';
import { pendingLease } from '../saml/exchange.js';
import { browserSession } from '../sessions/sessions.js';
import { Table } from '../store/tables.js';
import type { Call } from './call.js';
import { html, trusted } from './pages/html.js';
import type { Page } from './pages/layout.js';
import { pageReply, redirectReply, type Reply, type Revisit } from './reply.js';

// A page that answers a POST, or a URL that works once, would leave a step in the browser's history that Back and Reload
// cannot repeat. So it waits in the store, and a redirect to a harmless URL shows it. Programs get it directly.

interface Waiting {
  readonly page: Page & { readonly body: string };
  readonly status: number;
  readonly lasts?: Revisit['lasts'];
  readonly proof?: string;
}

/**
 * Sealed with the handle, of which the store has only a digest, since a page may hold an assertion or recovery codes. A
 * broker’s page is made at its SP and shown at its IdP.
 */
const pages = new Table<string>('shown-page');
const keyOf = (handle: string): Buffer => keyFrom(handle, 'shown page');
const PARAMETER = 'shown';
const ONCE_MS = 60_000;

export async function behindRedirect(endpoint: AnyEndpoint, reply: Reply, call: Call): Promise<Reply> {
  const { browser, request, store, now } = call;
  const { page, status, revisit = request.method === 'POST' ? { url: endpoint.urls.home } : undefined } = reply;
  if (!page || !revisit || !browser.isNavigating) return reply;
  const [handle, { url, lasts }, lease] = [randomToken(), revisit, pendingLease(endpoint, '', call)];
  // A POST from another site brings no cookies, and so gets no page that is a user’s own.
  const proof = request.headers.cookie && !lasts ? browser.proof(`page ${handle}`) : undefined;
  const waiting: Waiting = { page: { ...page, body: html`${page.body}`.text }, status, lasts, proof };
  const kept = await pages
    .put(store, [handle], sealValue(waiting, keyOf(handle)), lasts ? lease : { ...lease, expiresAt: now + ONCE_MS })
    .catch(refusal);
  return kept instanceof SignetError
    ? reply
    : redirectReply(`${url}${url.includes('?') ? '&' : '?'}${PARAMETER}=${handle}`);
}

/** The page that waits for this request. Without one, the URL answers as it would anyway. */
export async function shownPage(endpoint: AnyEndpoint, call: Call): Promise<Reply | undefined> {
  const { browser, request, store } = call;
  const handle =
    request.method === 'GET' && request.originalUrl.includes(`${PARAMETER}=`) ? call.query.get(PARAMETER) : undefined;
  const sealed = handle && (await pages.get(store, [handle]));
  const waiting = sealed && unsealValue<Waiting>(sealed, keyOf(handle));
  if (!waiting) return undefined;
  const { page, status, lasts, proof } = waiting;
  if (proof !== undefined && !browser.holds(`page ${handle}`, proof)) return undefined;
  if (lasts === 'while logged out' && (await browserSession(endpoint, call))) return undefined;
  if (!lasts && !(await pages.take(store, [handle]))) return undefined;
  return pageReply({ ...page, body: trusted(page.body) }, status);
}
