import type { IncomingMessage } from 'node:http';
import { peerQuotaOwner, visitorQuotaOwner } from '../store/quotas.js';
import type { Store } from '../store/store.js';
import type { Retention } from '../store/tables.js';
import type { Checks } from '../util/checks.js';
import { SignetError } from '../util/errors.js';
import type { WorkBudget } from '../util/work-budget.js';
import type { Audit } from './audit.js';
import type { Endpoint, LocalParty } from './endpoint.js';

/** What the stateless checks of a message need. The `signet inspect` command runs them with only this context. */
export interface ValidationContext {
  readonly now: number;
  /** Collects the result of each named check, for display. */
  readonly checks: Checks;
  readonly audit: Audit;
  /** Limits the processing that one request can cause. */
  readonly budget: WorkBudget;
  /** The client that sent the message, if it came in an HTTP request. */
  readonly browser?: Pick<Browser, 'address'>;
  /**
   * True if the message arrived at a sign-on or ACS URL. It is undefined for the `signet inspect` command, which cannot
   * know.
   */
  readonly isAtLoginUrl?: boolean;
}

/**
 * The cookies that an endpoint sets. Browsers hold these names, so they cannot change. `logout` identifies a logout in
 * progress, `device` marks a browser that the user has logged in with before, `half` identifies a login that waits for
 * its second factor, `invitation` holds the token of a link to enrol a second factor, and `idp` names the IdP that the
 * user chose last. `leaving` confirms a logout that a page on another site has asked for.
 */
export type CookieName = 'session' | 'logout' | 'device' | 'half' | 'invitation' | 'idp' | 'leaving';

/** The parts of the user's browser request that the flows use, independent of any web framework. */
export interface Browser {
  readonly address: string;
  /**
   * The framework's own request. It is only passed on to the application that embeds Signet, and must not be read,
   * because it can also be Fastify's or a Fetch API Request.
   */
  readonly request?: IncomingMessage;
  /** True if a person is loading a page that will stay in their history, and false for a program. */
  readonly isNavigating: boolean;
  /** A description of the browser, such as "Firefox, Linux". */
  readonly description: string;
  /** The user's languages as lower-case tags, in order of preference. */
  readonly languages: readonly string[];
  cookie(endpoint: LocalParty, name: CookieName): string | undefined;
  /** An undefined value removes the cookie. Without a lifetime, the cookie lasts until the browser closes. */
  setCookie(endpoint: LocalParty, name: CookieName, value: string | undefined, lifetimeSeconds?: number): void;
  /**
   * Returns a token that only this browser can reproduce for this purpose. It sets a secret cookie if the browser has
   * none.
   */
  browserToken(purpose: string): string;
  /** True if `token` is the value that `browserToken(purpose)` returns for this browser. */
  isTokenOfThisBrowser(purpose: string, token: string): boolean;
}

/** The hooks of an application that embeds Signet. An error from either method comes from the application. */
export interface AppHooks {
  /**
   * Tells the application of a login, and returns the URL to redirect to. `confirm` is called with the URL that the
   * application wants instead of `details.returnTo`, if any. It returns the URL to use, or throws if that URL is not allowed or
   * the session has ended.
   */
  notifyLogin(
    session: AppSession,
    details: LoginDetails,
    confirm: (redirectUrl?: string) => Promise<string>,
  ): Promise<string>;
  notifyLogout(session: AppSession): Promise<void>;
}

/** What the application is told of a login, besides its session. */
export interface LoginDetails {
  readonly returnTo: string;
  readonly relayState: string | undefined;
}

export interface AppSession {
  readonly id: string;
  readonly endpointId: string;
  readonly userId: string;
  readonly expiresAt: number;
  readonly data: unknown;
}

export interface RequestContext extends ValidationContext {
  /** Returns the current time. `now` is fixed at the request's arrival. */
  readonly clock: () => number;
  readonly app?: AppHooks;
  readonly store: Store;
  readonly browser: Browser;
  /** All endpoints by ID, because a brokered login or logout moves from one endpoint to another. */
  readonly endpoints: ReadonlyMap<string, Endpoint>;
  /** The short ID that an error page shows, by which an admin finds this request in the log. */
  readonly reference: string;
}

/**
 * Returns the ID of the store quota that a peer's records count against. The ID includes the endpoint, because two
 * endpoints can each have their own peer with the same entity ID. All unknown entity IDs share the quota group ''.
 */
export const quotaOwnerOfPeer = ({ id, peers }: Endpoint, entityId: string): string =>
  peerQuotaOwner(id, peers.get(entityId)?.quotaGroup ?? '');

/**
 * Returns the expiry and quota for a record that an unauthenticated client can create by naming a peer, such as a
 * stored request. The record counts against the quota of the client's network, so that the client cannot use up the
 * peer's quota.
 */
export const pendingRetention = (
  { limits }: LocalParty,
  peer: string,
  { now, browser }: RequestContext,
): Retention => ({
  expiresAt: now + limits.pendingLoginSeconds * 1000,
  quotaOwner: visitorQuotaOwner(browser.address, peer),
});

const MAX_STORED_LENGTH = 8192;

/**
 * Throws if the parts of an unauthenticated request that will be stored are too long, so that a few huge requests
 * cannot evict everyone else's logins.
 */
export function requireStorableSize(parts: object): void {
  if (JSON.stringify(parts).length <= MAX_STORED_LENGTH) return;
  throw new SignetError(
    'MESSAGE_INVALID',
    `The identifiers in the request are longer than ${MAX_STORED_LENGTH} characters in all.`,
  );
}
