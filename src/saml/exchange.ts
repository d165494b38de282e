import type { IncomingMessage } from 'node:http';
import type { Checks } from '../base/checks.js';
import type { WorkBudget } from '../base/work-budget.js';
import { SignetError } from '../errors.js';
import { peerQuotaOwner, visitorQuotaOwner } from '../store/shares.js';
import type { Store } from '../store/store.js';
import type { Retention } from '../store/tables.js';
import type { Audit } from './audit.js';
import type { Endpoint, LocalParty } from './endpoint.js';

/** All that the stateless checks need. `inspect` has no more than this. */
export interface ValidationContext {
  readonly now: number;
  readonly checks: Checks;
  readonly audit: Audit;
  readonly budget: WorkBudget;
  /** Where the message came from, if it came in a request. */
  readonly browser?: Pick<Browser, 'address'>;
}

export type CookieName = 'session' | 'logout' | 'device' | 'half' | 'invitation' | 'idp';

/** The user's browser, as far as flows know it. */
export interface Browser {
  readonly address: string;
  /** Only for handing to the application that embeds Signet. */
  readonly request?: IncomingMessage;
  /** A person is loading a page, which will stay in their history. A program is not. */
  readonly isNavigating: boolean;
  /** Such as "Firefox, Linux". */
  readonly description: string;
  /** Those that the user reads, in lower case, the preferred first. */
  readonly languages: readonly string[];
  cookie(endpoint: LocalParty, name: CookieName): string | undefined;
  /** Undefined removes the cookie. Without a lifetime it lasts until the browser closes. */
  setCookie(endpoint: LocalParty, name: CookieName, value: string | undefined, lifetimeSeconds?: number): void;
  /** A value that only this browser can reproduce, for this purpose. It gives the browser a secret if it has none. */
  bindingToken(purpose: string): string;
  isValidBinding(purpose: string, bindingToken: string): boolean;
}

/** What an application that embeds Signet is told. A refusal from either is the application’s. */
export interface AppHooks {
  /** `confirm` gets any other URL that the application names, and gives the one to go on to, or still refuses. */
  loggedIn(session: AppSession, returnTo: string, confirm: (redirectUrl?: string) => Promise<string>): Promise<string>;
  loggedOut(session: AppSession): Promise<void>;
}

export interface AppSession {
  readonly id: string;
  readonly endpointId: string;
  readonly userId: string;
  readonly data: unknown;
}

export interface RequestContext extends ValidationContext {
  /** The time, where `now` is that of the request’s arrival. */
  readonly clock: () => number;
  readonly app?: AppHooks;
  readonly store: Store;
  readonly browser: Browser;
  /** By `Party.id`. A brokered logout crosses from one endpoint to another. */
  readonly endpoints: ReadonlyMap<string, Endpoint>;
  readonly reference: string;
}

/** Each endpoint settles its own names, so one entity ID may be two parties at two endpoints. */
export const quotaOwnerOfPeer = ({ id, peers }: Endpoint, entityId: string): string =>
  peerQuotaOwner(id, peers.get(entityId)?.quotaGroup ?? '');

/** For a step that anyone can take in a peer’s name. It counts against the visitor’s network, not against that peer. */
export const pendingRetention = (
  { limits }: LocalParty,
  peer: string,
  { now, browser }: RequestContext,
): Retention => ({
  expiresAt: now + limits.pendingLoginSeconds * 1000,
  quotaOwner: visitorQuotaOwner(browser.address, peer),
});

const MAX_STORED_LENGTH = 8192;

/** Strangers can make Signet keep parts of a request. A few huge ones must not push out everyone else's logins. */
export function limitStoredSize(parts: object): void {
  if (JSON.stringify(parts).length <= MAX_STORED_LENGTH) return;
  throw new SignetError(
    'MESSAGE_INVALID',
    `The identifiers in the request are longer than ${MAX_STORED_LENGTH} characters in all.`,
  );
}
