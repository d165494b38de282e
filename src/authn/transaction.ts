import type { PeerDisplay } from '../federation/peers/peer.js';
import { withQuery } from '../util/urls.js';
import type { AuthnEndpoint } from './endpoint.js';
import type { LoginRequirements } from './requirements.js';

/**
 * A handle is the ID of a login transaction. It is normally a random value that identifies an application's stored
 * request. These two fixed handles instead state the purpose of a login to the IdP's own account page: to view the
 * account's settings, or to edit them. They appear in URLs and in stored sessions, so their values must not change.
 */
export const VIEW_ACCOUNT = 'account';
export const MANAGE_ACCOUNT = 'change-account';

/** The application that a user is logging in to. The protocol that serves the application provides this object. */
export interface LoginApplication {
  readonly id: string;
  /**
   * True if the application gets its response by a redirect, which the login form's CSP `form-action` must then allow.
   */
  readonly respondsByRedirect: boolean;
  /** Returns the name and logo to show on the login pages. */
  display(): PeerDisplay;
  /** Stores the application's request while the user logs in, and returns the handle that finds it again. */
  saveRequest(): Promise<string>;
}

/** One attempt to log in: to an application, or else to the IdP's own pages. It may span several HTTP requests. */
export interface LoginTransaction {
  /**
   * Identifies the transaction in URLs and forms. A login to the IdP's home page has no handle, and a request that has
   * just arrived has none until it is saved.
   */
  readonly handle?: string;
  readonly requirements: LoginRequirements;
  readonly application?: LoginApplication;
}

/** True if the handle belongs to an application's stored request, and not to one of the IdP's own pages. */
export const isRequestHandle = (handle: string | undefined): handle is string =>
  !!handle && handle !== VIEW_ACCOUNT && handle !== MANAGE_ACCOUNT;

/**
 * Returns the transaction for a login that has no application. Editing the account settings needs a recent login, so it
 * sets `forceAuthn`.
 */
export const transactionWithoutApplication = (handle: string | undefined): LoginTransaction => ({
  handle,
  requirements: { forceAuthn: handle === MANAGE_ACCOUNT },
});

/** Saves the application's request unless it is saved already. It must be called before any page is shown. */
export async function saveIfNew(transaction: LoginTransaction): Promise<LoginTransaction> {
  const { application, handle } = transaction;
  return application && !handle ? { ...transaction, handle: await application.saveRequest() } : transaction;
}

/** Returns the URL that continues a transaction from whatever step it has reached. */
export const resumeUrlOf = (idp: AuthnEndpoint, { handle }: Pick<LoginTransaction, 'handle'>): string =>
  withQuery(idp.urls.login, { request: handle });
