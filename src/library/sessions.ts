import type { AnyEndpoint, Deployment } from '../config/model.js';
import { publicSessionId } from '../http/hooks.js';
import type { HostRequest } from '../http/host-request.js';
import { HttpContext } from '../http/http-context.js';
import { logoutReturnTo, logoutUrl } from '../http/logout-steps.js';
import { NodeRequest, unwrap } from '../http/node-host.js';
import { loginNeededReply } from '../http/require-login.js';
import type { Services } from '../http/respond.js';
import { dropPendingLoginsOfUser } from '../saml/sessions/pending-logins.js';
import { sessionsOfUser, unindexedSessionIds } from '../saml/sessions/sessions.js';
import { endSessionsAndReport, logOutFromPage } from '../slo/start.js';
import type { SpEndpoint } from '../sp/endpoint.js';
import { currentSession, sessionsUnderEarlierId, sessionView } from '../sp/identity.js';
import type { SessionView as Identity } from '../sp/session-view.js';
import { SignetError } from '../util/errors.js';
import { fetchRequestOf, hostRequestOf, type Next, passFailure } from './adapters.js';
import type { EndedSessions, Guard, LogoutOptions, RequestOptions } from './types.js';

/** An endpoint, and the deployment that it belongs to. */
export interface Target {
  readonly deployment: Deployment;
  readonly endpoint: AnyEndpoint;
}

/** A target, or a function that finds one. The function throws if there is none. */
export type TargetSource<Arguments extends unknown[] = []> =
  Target | ((...args: Arguments) => Target | Promise<Target>);

/** The identities that `requireLogin` has admitted, by Node's request. */
const admitted = new WeakMap<object, Identity>();

export function identityOf(request: object): Identity {
  const identity = admitted.get(unwrap(request));
  if (identity) return identity;
  throw new SignetError('INTERNAL_ERROR', 'identityOf got a request that requireLogin has not admitted.', {
    fix: 'Put requireLogin before this handler, or use identity, which may return undefined.',
  });
}

function setIdentity(request: object, identity: Identity | undefined): void {
  Object.assign(request, { identity });
  if (identity) admitted.set(unwrap(request), identity);
  else admitted.delete(unwrap(request));
}

function requireSp(endpoint: AnyEndpoint): SpEndpoint {
  if (endpoint.role === 'sp') return endpoint;
  throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `"${endpoint.key}" is not a SamlSPEndpoint.`).disguisedAs(
    'INTERNAL_ERROR',
  );
}

const sessionIds = new WeakMap<Identity, string>();

async function identityAt(endpoint: AnyEndpoint, context: HttpContext): Promise<Identity | undefined> {
  const sp = requireSp(endpoint);
  const session = await currentSession(sp, context);
  if (!session) return undefined;
  const identity = sessionView(sp, session.data);
  sessionIds.set(identity, session.id);
  return identity;
}

/** Returns the `sessionId` that hooks get for the session from which `identity` was read. */
export function sessionIdOf(identity: Identity): string | undefined {
  const id = sessionIds.get(identity);
  return id && publicSessionId(id);
}

/** What an application can do with sessions. `Signet`, in types.ts, describes each method. */
export class Sessions {
  constructor(
    private readonly services: Services,
    /** Throws if Signet has been closed. */
    private readonly requireOpen: () => void,
  ) {}

  /** `source` is given the request as the framework passed it. */
  requireLogin<Request>(source: TargetSource<[request: Request]>): Guard {
    const authenticate = async (native: object, request: NodeRequest): Promise<Identity | undefined> => {
      // Any identity that an earlier `requireLogin` set is cleared, because it may belong to another endpoint.
      setIdentity(native, undefined);
      const [endpoint, context] = await this.open(
        typeof source === 'function' ? () => source(native as Request) : source,
        request,
      );
      const identity = await identityAt(endpoint, context);
      setIdentity(native, identity);
      if (!identity) request.response.send(await loginNeededReply(requireSp(endpoint), context));
      return identity;
    };
    return ((native: object, response: object, next?: Next) => {
      const request = new NodeRequest(native, response);
      const result = authenticate(native, request).then(
        (identity) => (identity && next?.(), identity),
        (thrown: unknown) => void passFailure(thrown, request, next, this.services.log),
      );
      // Fastify treats a hook's fulfilled promise as a call of `next`, so a caller that passes `next` gets none.
      return next ? undefined : result;
    }) as Guard;
  }

  async identity(source: TargetSource, request: object): Promise<Identity | undefined> {
    return identityAt(...(await this.open(source, hostRequestOf(request))));
  }

  async loginResponse(source: TargetSource, native: object, options?: RequestOptions): Promise<Response> {
    const request = fetchRequestOf(native, options);
    const [endpoint, context] = await this.open(source, request);
    request.response.send(await loginNeededReply(requireSp(endpoint), context));
    return request.response.toResponse();
  }

  async logout(source: TargetSource, request: object, options: LogoutOptions = {}): Promise<{ redirectTo: string }> {
    const { localOnly = false, returnTo } = options;
    const [endpoint, context] = await this.open(source, hostRequestOf(request, options));
    const { response, browser } = context;
    return this.audited(endpoint, localOnly ? 'localLogoutCall' : 'logoutCall', context, async () => {
      const step = await logOutFromPage(endpoint, logoutReturnTo(endpoint, returnTo), context, localOnly);
      // Only Express's request leads to its response. Elsewhere the browser keeps a cookie that names no session.
      response.cookies = [...response.cookies, ...browser.takeSetCookieHeaders()];
      return { redirectTo: await logoutUrl(endpoint, step, context) };
    });
  }

  async endSessions(source: TargetSource, userId: string): Promise<EndedSessions> {
    if (typeof userId !== 'string' || userId === '')
      throw new TypeError('endSessions needs a userId: the text in identity.userId, or an IdP’s user ID.');
    const [endpoint, context] = await this.open(source, new NodeRequest(undefined));
    const { store } = context;
    return this.audited(endpoint, 'endSessionsCall', context, async () => {
      // Logins that wait for a second factor are dropped first, so that none becomes a session after the listing.
      if (endpoint.secondFactor) await dropPendingLoginsOfUser(endpoint, userId, context);
      const sessions = await sessionsOfUser(endpoint, userId, store);
      if (endpoint.role === 'sp') sessions.push(...(await sessionsUnderEarlierId(endpoint, userId, store)));
      const ids = sessions.map(({ id }) => id);
      // If the search fails, the sessions that are already known still end, and the failure is then reported.
      const [search] = await Promise.allSettled([unindexedSessionIds(endpoint, userId, context)]);
      if (search.status === 'fulfilled') ids.push(...search.value);
      const result = await endSessionsAndReport(ids, context);
      if (search.status === 'rejected') throw search.reason;
      return result;
    });
  }

  private async open(source: TargetSource, request: HostRequest): Promise<[AnyEndpoint, HttpContext]> {
    const { deployment, endpoint } = typeof source === 'function' ? await source() : source;
    this.requireOpen();
    return [endpoint, new HttpContext(request, deployment, this.services, endpoint)];
  }

  /** Runs `work`, and logs what it did, even if it then fails. `route` names the call in the log. */
  private async audited<T>(
    { key }: AnyEndpoint,
    route: string,
    context: HttpContext,
    work: () => Promise<T>,
  ): Promise<T> {
    let failure: SignetError | undefined;
    try {
      return await work();
    } catch (thrown) {
      failure = thrown instanceof SignetError ? thrown : new SignetError('INTERNAL_ERROR');
      throw thrown;
    } finally {
      this.services.auditLog.record(context, key, route, failure);
    }
  }
}
