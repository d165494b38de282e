import { userQuotaOwner } from '../../store/quotas.js';
import type { Store } from '../../store/store.js';
import { Table } from '../../store/tables.js';
import { randomToken } from '../../util/tokens.js';
import type { RequestContext } from '../context.js';
import type { LocalParty } from '../endpoint.js';

/** A login that has passed its first factor and still needs a second factor. Only the second-factor forms read it. */
interface PendingLogin<Data> {
  readonly userId: string;
  readonly immutableId?: string;
  /** The token for what the user is logging in for: a stored AuthnRequest, or one of the IdP's own pages. */
  readonly handle?: string;
  readonly authentication: Data;
}

/**
 * The pending logins, by IdP and by the token in the browser's cookie. The table name 'half-login' and the cookie name
 * 'half' mean a half-finished login, and cannot change because existing records and cookies use them.
 */
const pendingLogins = new Table<PendingLogin<unknown> & { readonly epoch?: string }>('half-login');

/**
 * Each user's epoch: a random value that every logout replaces. A pending login records the epoch when it starts, and
 * is valid only until the epoch is replaced.
 */
const epochs = new Table<string>('logout-epoch');
/** This is the highest allowed `limits.pendingLoginSeconds`, so that an epoch outlasts every earlier pending login. */
const EPOCH_LIFETIME_MS = 86_400_000;

const epochKey = (idp: LocalParty, userId: string): string[] => [idp.id, userId.normalize()];

/** Replaces this browser's pending login, and returns the token that is set in its cookie. */
export async function savePendingLogin<Data>(
  idp: LocalParty,
  login: PendingLogin<Data>,
  context: RequestContext,
): Promise<string> {
  const { store, browser, now } = context;
  const token = randomToken();
  const seconds = idp.limits.pendingLoginSeconds;
  await dropBrowserPendingLogin(idp, context);
  const epoch = await epochs.get(store, epochKey(idp, login.userId));
  const retention = { expiresAt: now + seconds * 1000, quotaOwner: userQuotaOwner(idp.id, login.userId) };
  await pendingLogins.put(store, [idp.id, token], { ...login, epoch }, retention);
  browser.setCookie(idp, 'half', token, seconds);
  return token;
}

export async function pendingLoginOf<Data>(
  idp: LocalParty,
  { store, browser }: RequestContext,
): Promise<(PendingLogin<Data> & { readonly token: string }) | undefined> {
  const token = browser.cookie(idp, 'half');
  const login = token && (await pendingLogins.get(store, [idp.id, token]));
  if (!login) return undefined;
  const epoch = await epochs.get(store, epochKey(idp, login.userId));
  // A user without an epoch has had no recent logout, so nothing has invalidated the login.
  return epoch === undefined || epoch === login.epoch ? { ...(login as PendingLogin<Data>), token } : undefined;
}

/** Deletes this browser's pending login. */
export async function dropBrowserPendingLogin(idp: LocalParty, { store, browser }: RequestContext): Promise<void> {
  const token = browser.cookie(idp, 'half');
  if (!token) return;
  await pendingLogins.delete(store, [idp.id, token]);
  browser.setCookie(idp, 'half', undefined);
}

/** Invalidates the user's pending logins in every browser. */
export function dropPendingLoginsOfUser(
  idp: LocalParty,
  userId: string,
  { store, now }: { store: Store; now: number },
): Promise<void> {
  const retention = { expiresAt: now + EPOCH_LIFETIME_MS, quotaOwner: userQuotaOwner(idp.id, userId) };
  return epochs.put(store, epochKey(idp, userId), randomToken(), retention);
}
