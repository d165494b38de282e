import type { Request } from 'express';
import type { Hooks, LoginEvent, LoginVerdict, RefusalEvent } from '../../http/hook-types.js';
import { NodeRequest } from '../../http/node-host.js';
import { ROUTES } from '../../saml/endpoint.js';
import type { SignetError } from '../../util/errors.js';
import { isRandomId } from '../../util/tokens.js';
import { holdReply } from './hold-reply.js';
import { profileOf } from './profile.js';
import { splitRelayState } from './relay-state.js';
import type { SessionLink } from './session.js';
import type { VerifyWithRequest } from './types.js';

// Signet's router receives every Response, and the verify callback runs as its onLogin hook. A refusal by the callback
// therefore ends Signet's session, as any refusal by that hook does. The request then goes on to the application's
// callback route, where `passport.authenticate` reports the outcome.

export type Outcome =
  | { readonly kind: 'success'; readonly user: unknown; readonly info: unknown; readonly link: SessionLink }
  | { readonly kind: 'failure'; readonly info: unknown; readonly status: number }
  | { readonly kind: 'error'; readonly error: unknown };

/** One request on its way through the router. */
interface Exchange {
  readonly next: () => void;
  /** The verify callback's refusal or error, which Signet itself reports only as a refusal by the hook. */
  verdict?: Outcome;
  outcome?: Outcome;
  relayState?: string;
  isRefused?: boolean;
  /** Cancels the hand-over to the callback route. */
  cancel?: () => void;
  /** Signet's cookies. They wait for `passport.authenticate`, so that a login that never gets there is unusable. */
  cookies?: string[];
}

interface CallbackOptions {
  readonly strategy: string;
  readonly verify: VerifyWithRequest;
  /** The application's own hooks. */
  readonly hooks: Hooks;
  readonly callbackPathOf: (endpoint: string) => Promise<string | undefined>;
}

const pathOf = ({ originalUrl }: Request): string => originalUrl.replace(/\?[^]*/, '');
const isFinishingLogin = (request: Request): boolean => pathOf(request).endsWith(ROUTES.finishLogin);

/** An IdP may also send logout messages to the callback URL. Signet's own answer to those must reach the IdP. */
const isLogout = ({ checks, request }: RefusalEvent): boolean =>
  checks.some(({ name, detail }) => name === 'Structure' && detail?.startsWith('Logout')) ||
  Boolean(request.headers['content-type']?.includes('xml'));

/** A server's fault is an error. Any other refusal is a failure, with only the details that a sender may see. */
const outcomeOfRefusal = (error: SignetError, reference: string): Outcome =>
  error.httpStatus >= 500
    ? { kind: 'error', error }
    : {
        kind: 'failure',
        info: { message: error.publicMessage, code: error.publicCode, reference },
        status: error.httpStatus,
      };

/** Passes the request on to the callback route at `path`, in place of Signet's reply. */
function handOver(
  exchange: Exchange,
  { request, response }: LoginEvent | RefusalEvent,
  path: string | undefined,
  outcome: Outcome,
): void {
  exchange.outcome = outcome;
  exchange.cancel = holdReply(response, (headers) => {
    const alreadySet = [response.getHeader('set-cookie') ?? []].flat();
    exchange.cookies = [headers['Set-Cookie'] ?? []]
      .flat()
      .map(String)
      .filter((cookie) => !alreadySet.includes(cookie));
    // After a cross-site POST, Signet finishes the login in a GET of its own URL, which has the browser's cookies.
    // The application's route expects the IdP's POST, so the request is given that method and path.
    if (path && isFinishingLogin(request))
      Object.assign(request, { originalUrl: path, url: path.slice(request.baseUrl.length) });
    request.method = 'POST';
    request.body = { RelayState: exchange.relayState };
    exchange.next();
  });
}

/** Carries the outcome of each login from Signet's hooks to the application's callback route. */
export class Callback {
  private readonly exchanges = new WeakMap<object, Exchange>();

  constructor(private readonly options: CallbackOptions) {}

  /** Notes that the request enters the router. `next` passes it on to the application. */
  begin(request: Request, next: () => void): void {
    this.exchanges.set(request, { next });
  }

  hasBegun(request: Request): boolean {
    return this.exchanges.has(request);
  }

  /** Returns the outcome of the login that this request finished, if any, and sets Signet's cookies. */
  takeOutcome(request: Request): Outcome | undefined {
    const exchange = this.exchanges.get(request);
    if (!exchange?.outcome) return undefined;
    const { outcome, cookies = [] } = exchange;
    for (const cookie of cookies.splice(0)) request.res?.appendHeader('Set-Cookie', cookie);
    return outcome;
  }

  readonly onLogin = async (event: LoginEvent): Promise<LoginVerdict> => {
    const { request, response, endpoint, sessionId } = event;
    const { hooks, strategy, callbackPathOf } = this.options;
    const exchange = this.exchanges.get(request);
    if (!exchange) throw new Error('The login did not pass through strategy.router. Mount that, not signet.router.');
    // Signet sends the request's ID as RelayState. It means nothing to an application, which might redirect to it.
    const relayStateOfIdp = isRandomId(event.relayState ?? '') ? undefined : event.relayState;
    const { returnTo, relayState = relayStateOfIdp } = splitRelayState(event.returnTo);
    exchange.relayState = relayState;
    const watched = new NodeRequest(request, response).response;
    const hookVerdict = await watched.watch(() => hooks.onLogin?.({ ...event, returnTo, relayState }));
    if (hookVerdict === false || hookVerdict === null || watched.isAnswered) return hookVerdict;

    const path = await callbackPathOf(endpoint);
    const { error, user, info } = await this.verify(event);
    if (error || !user) {
      exchange.verdict = error ? { kind: 'error', error } : { kind: 'failure', info, status: 401 };
      // eslint-disable-next-line @typescript-eslint/only-throw-error -- Signet logs whatever the application gave.
      if (error) throw error;
      return false;
    }
    const link = { strategy, endpoint, sessionId };
    const details = typeof info === 'string' ? { message: info } : info;
    const nextUrl = typeof hookVerdict === 'object' ? hookVerdict.returnTo : returnTo;
    // The verify callback may have outlasted its time limit, and the login has then been refused already.
    if (!exchange.isRefused)
      handOver(exchange, event, path, { kind: 'success', user, info: { returnTo: nextUrl, ...details }, link });
    return hookVerdict;
  };

  readonly onRefusal = async (event: RefusalEvent): Promise<void> => {
    const { request, response, endpoint, error, reference } = event;
    const { hooks, callbackPathOf } = this.options;
    const exchange = this.exchanges.get(request);
    if (!exchange) return void (await hooks.onRefusal?.(event));
    // Signet can still refuse a login after the verify callback has accepted it, as when a logout overtakes it.
    const wasAccepted = exchange.outcome !== undefined;
    exchange.cancel?.();
    Object.assign(exchange, { isRefused: true, outcome: undefined });
    const watched = new NodeRequest(request, response).response;
    try {
      await watched.watch(() => hooks.onRefusal?.(event));
    } finally {
      const path = await callbackPathOf(endpoint);
      const isVerified = wasAccepted || exchange.verdict !== undefined;
      const isLogin = isVerified || isFinishingLogin(request) || (pathOf(request) === path && !isLogout(event));
      if (isLogin && !watched.isAnswered)
        handOver(exchange, event, path, exchange.verdict ?? outcomeOfRefusal(error, reference));
    }
  };

  private verify(event: LoginEvent): Promise<{ error: unknown; user?: unknown; info?: object | string }> {
    return new Promise((resolve) => {
      const run = async (): Promise<unknown> =>
        await this.options.verify(event.request, profileOf(event), (error, user, info) =>
          resolve({ error, user, info }),
        );
      run().catch((error: unknown) => resolve({ error: error || new Error('The verify callback failed.') }));
    });
  }
}
