import type { AnyEndpoint } from '../config/model.js';
import { pendingRetention } from '../saml/context.js';
import { browserSession } from '../saml/sessions/sessions.js';
import { Table } from '../store/tables.js';
import { decryptJson, deriveKey, encryptJson } from '../util/encrypted-json.js';
import { SignetError, signetErrorOrRethrow } from '../util/errors.js';
import { randomToken } from '../util/tokens.js';
import type { HttpContext } from './http-context.js';
import { html, trusted } from './pages/html.js';
import type { Page } from './pages/layout.js';
import { type HistoryTarget, pageReply, redirectReply, type Reply } from './reply.js';

// This file implements Post/Redirect/Get. A page that answers a POST, or a URL that works only once, would leave a
// history entry that Back and Reload cannot repeat. So the page is stored, and the browser is redirected to a safe URL
// that shows it. Clients other than browsers get the page directly.

interface StoredPage {
  readonly page: Page & { readonly body: string };
  readonly status: number;
  /** The condition under which the page can be shown again. If it is unset, the page is shown only once. */
  readonly lasts?: HistoryTarget['lasts'];
  /**
   * A token derived from a secret cookie of the browser whose request produced the page. If it is set, no other browser
   * gets the page.
   */
  readonly proof?: string;
}

/**
 * The stored pages, by their handle, which is a random value in the redirect's URL. A page can contain an assertion or
 * recovery codes, so it is encrypted with a key derived from the handle. The store has only a digest of the handle, and
 * so cannot decrypt the page. A record is not tied to an endpoint, because in a proxied login a page is created at
 * Signet's SP and shown at its IdP. The table's name, 'shown-page', is stored and cannot change.
 */
const pages = new Table<string>('shown-page');
const encryptionKeyOf = (handle: string): Buffer => deriveKey(handle, 'shown page');
const MESSAGE_ROUTES = ['singleSignOn', 'assertionConsumer', 'singleLogout'];
const HANDLE_PARAMETER = 'shown';
const SINGLE_USE_LIFETIME_MS = 60_000;

/**
 * Stores the reply's page, and returns a redirect to it. The reply is returned unchanged if the request can be
 * repeated, if the client is not a browser, or if the page cannot be stored.
 */
export async function storeAndRedirect(
  endpoint: AnyEndpoint,
  routeName: string,
  reply: Reply,
  context: HttpContext,
): Promise<Reply> {
  const { browser, request } = context;
  // `historyTarget` is the URL that will show the page. A GET reply has none if the request can be repeated.
  const { page, status, historyTarget = request.method === 'POST' ? { url: endpoint.urls.home } : undefined } = reply;
  if (!page || !historyTarget || !browser.isNavigating) return reply;
  // A single-use page is bound to the browser, unless the request had no cookies. A cross-site POST arrives without
  // cookies (SameSite=Lax). It therefore has no session, and its page has no data from a session to protect.
  // The same holds for a SAML message that came to another origin, where the cookie for the proof could not be set.
  const mayBeOnOtherOrigin =
    endpoint.receivesOnOtherOrigin && MESSAGE_ROUTES.includes(routeName) && !browser.cookie(endpoint, 'session');
  const isBound = Boolean(request.headers.cookie) && !mayBeOnOtherOrigin && !historyTarget.lasts;
  const url = await storePage(endpoint, { page, status, isBound }, historyTarget, context).catch(signetErrorOrRethrow);
  return url instanceof SignetError ? reply : redirectReply(url);
}

/** Stores a page, and returns the URL that shows it. If `isBound` is true, only this request's browser can see it. */
export async function storePage(
  endpoint: AnyEndpoint,
  { page, status, isBound }: { page: Page; status: number; isBound: boolean },
  { url, lasts }: HistoryTarget,
  context: HttpContext,
): Promise<string> {
  const { browser, store, now } = context;
  const handle = randomToken();
  // `retention` holds the record's expiry and quota owner. The peer argument is empty, because a page has no peer.
  const retention = pendingRetention(endpoint, '', context);
  const proof = isBound ? browser.browserToken(`page ${handle}`) : undefined;
  const stored: StoredPage = { page: { ...page, body: html`${page.body}`.text }, status, lasts, proof };
  await pages.put(
    store,
    [handle],
    encryptJson(stored, encryptionKeyOf(handle)),
    lasts ? retention : { ...retention, expiresAt: now + SINGLE_USE_LIFETIME_MS },
  );
  return `${url}${url.includes('?') ? '&' : '?'}${HANDLE_PARAMETER}=${handle}`;
}

/**
 * Returns the stored page that the URL names, and deletes a page that is shown only once. Returns undefined if there is
 * no page to show, in which case the caller handles the URL as usual.
 */
export async function storedPageReply(endpoint: AnyEndpoint, context: HttpContext): Promise<Reply | undefined> {
  const { browser, request, store } = context;
  const handle =
    request.method === 'GET' && request.originalUrl.includes(`${HANDLE_PARAMETER}=`)
      ? context.query.get(HANDLE_PARAMETER)
      : undefined;
  const encrypted = handle && (await pages.get(store, [handle]));
  const stored = encrypted && decryptJson<StoredPage>(encrypted, encryptionKeyOf(handle));
  if (!stored) return undefined;
  const { page, status, lasts, proof } = stored;
  if (proof !== undefined && !browser.isTokenOfThisBrowser(`page ${handle}`, proof)) return undefined;
  if (lasts === 'while logged out' && (await browserSession(endpoint, context))) return undefined;
  // `take` deletes the record atomically, so only one of several concurrent requests gets a single-use page.
  if (!lasts && !(await pages.take(store, [handle]))) return undefined;
  return pageReply({ ...page, body: trusted(page.body) }, status);
}
