import type { NextFunction, Request, Response } from 'express';
import { createSignet } from '../../index.js';
import { TENANT_PREFIX } from '../../saml/endpoint.js';
import { SignetError } from '../../util/errors.js';
import { withQuery } from '../../util/urls.js';
import type { Middleware, Signet } from '../types.js';
import { Callback } from './callback.js';
import { parameterOf, withRelayState } from './relay-state.js';
import { ServiceProvider } from './service-provider.js';
import { dropUnusedLink, endPassportSession, hasSession, keepLink, sessionLinkOf } from './session.js';
import type { AuthenticateOptions, StrategyOptions, VerifyWithoutRequest, VerifyWithRequest } from './types.js';

/** The methods that Passport adds to a copy of the strategy for each request. */
interface Actions {
  success(user: unknown, info: unknown): void;
  fail(info: unknown, status: number): void;
  redirect(url: string): void;
  error(error: unknown): void;
}

/** A mistake in the application's set-up. The client is shown only INTERNAL_ERROR. */
const setUpError = (cause: string, fix: string): SignetError =>
  new SignetError('CONFIG_INVALID_VALUE', `${cause} ${fix}`, { fix }).disguisedAs('INTERNAL_ERROR');

const MOUNT_ROUTER =
  'Call app.use(strategy.router) without a path, after the session middleware and before the routes.';

/** Paths are compared by their number of segments, because a sub-application's mount path may have parameters. */
const depthOf = (path: string): number => path.split('/').filter(Boolean).length;

/** Express treats `next(undefined)` as success, so whatever was thrown must become an Error. */
const asError = (thrown: unknown): Error => (thrown instanceof Error ? thrown : new Error(String(thrown)));

/**
 * A Passport strategy for SAML. Signet checks each message, and Passport keeps the session.
 *
 * @example
 * const strategy = new Strategy({ config: './config' }, (profile, done) => done(null, { id: profile.userId }));
 * passport.use(strategy);
 * app.use(passport.session(), strategy.router);
 * app.get('/login', passport.authenticate('saml'));
 * app.post('/login/callback', passport.authenticate('saml', { successRedirect: '/', failureRedirect: '/denied' }));
 */
export class Strategy {
  readonly name: string;
  /** The Signet behind the strategy. It rejects with a `ConfigError` if the configuration has errors. */
  readonly signet: Promise<Signet>;
  // Passport calls `authenticate` on an object that inherits from the strategy, where #private fields would fail.
  private readonly options: StrategyOptions;
  private readonly callback: Callback;
  /** The requests that reached the router before they had a session. */
  private readonly requestsWithoutSession = new WeakSet<object>();

  constructor(options: StrategyOptions & { passReqToCallback?: false }, verify: VerifyWithoutRequest);
  constructor(options: StrategyOptions & { passReqToCallback: true }, verify: VerifyWithRequest);
  constructor(options: StrategyOptions, verify: VerifyWithoutRequest | VerifyWithRequest) {
    if (!options?.config)
      throw new TypeError(
        'The Strategy needs the option config. docs/passport.md shows how passport-saml’s options translate.',
      );
    if (typeof verify !== 'function')
      throw new TypeError('The Strategy needs a verify callback as its second argument.');
    const { name = 'saml', passReqToCallback, callbackPath } = options;
    this.name = name;
    this.options = options;
    this.callback = new Callback({
      strategy: name,
      hooks: options,
      verify: passReqToCallback
        ? (verify as VerifyWithRequest)
        : (_request, profile, done) => (verify as VerifyWithoutRequest)(profile, done),
      callbackPathOf: async (endpoint) => callbackPath ?? (await this.sp(endpoint)).callbackPath(),
    });
    this.signet = createSignet({ ...options, onLogin: this.callback.onLogin, onRefusal: this.callback.onRefusal });
  }

  /**
   * Serves the SP's URLs, and passes each finished login on to the callback route. It also ends a Passport session whose
   * Signet session has ended, so every request must pass through it.
   */
  readonly router = ((request: Request, response: Response, next: NextFunction): void => {
    this.route(request, response, next).catch((thrown: unknown) => next(asError(thrown)));
  }) as Middleware;

  /** Passport calls this. It reports the outcome on the callback route, and starts a login on any other. */
  authenticate(request: Request, options: object = {}): void {
    const actions = this as unknown as Actions;
    this.act(request, options, actions).catch((thrown: unknown) => actions.error(asError(thrown)));
  }

  /** Ends Passport's and Signet's sessions, and gives the URL that continues the logout at the IdP. */
  logout(request: Request): Promise<string>;
  logout(request: Request, callback: (error: Error | null, url?: string) => void): void;
  logout(request: Request, callback?: (error: Error | null, url?: string) => void): Promise<string> | void {
    const url = this.logOut(request, {});
    if (!callback) return url;
    url.then(
      (redirectTo) => callback(null, redirectTo),
      (thrown: unknown) => callback(asError(thrown)),
    );
  }

  /** Waits for the requests in progress, and then stops every timer, fetch and connection. */
  async close(): Promise<void> {
    await (await this.signet).close();
  }

  private namesTenant(endpoint: string): boolean {
    return this.options.tenants !== undefined && endpoint.startsWith(TENANT_PREFIX);
  }

  /** `endpoint` is the SP's name in a hook's event. */
  private async sp(endpoint: string): Promise<ServiceProvider> {
    const signet = await this.signet;
    return this.namesTenant(endpoint)
      ? new ServiceProvider(signet.tenants, endpoint.slice(TENANT_PREFIX.length))
      : new ServiceProvider(signet, endpoint);
  }

  private async endpointFor(request: Request): Promise<string> {
    const { tenant, endpoint = 'sp' } = this.options;
    const [prefix, choice] = tenant === undefined ? ['', endpoint] : [TENANT_PREFIX, tenant];
    if (typeof choice === 'string') return prefix + choice;
    const key = await choice(request);
    // A client that chooses an endpoint's key must not be able to name a tenant with it.
    const isKey = typeof key === 'string' && !this.namesTenant(key);
    if (isKey && (await (await this.sp(prefix + key)).exists(request))) return prefix + key;
    throw new SignetError('NOT_FOUND', 'The request names no SP.', { received: String(key) });
  }

  private async route(request: Request, response: Response, next: NextFunction): Promise<void> {
    // Under a path, the router would miss the requests for other pages, and a logout would not take effect there.
    if (depthOf(request.baseUrl) > depthOf(request.app.path()))
      throw setUpError(`strategy.router is mounted at ${request.baseUrl}.`, MOUNT_ROUTER);
    if (!hasSession(request)) this.requestsWithoutSession.add(request);
    await this.checkSession(request);
    this.callback.begin(request, next);
    (await this.signet).router(request, response, next);
  }

  /**
   * Ends Passport's session if Signet's has ended. That cannot be done at the time of the logout, because a
   * LogoutRequest by SOAP or by a cross-site POST has no cookie that leads to Passport's session.
   */
  private async checkSession(request: Request): Promise<void> {
    const link = sessionLinkOf(request);
    if (link?.strategy !== this.name || dropUnusedLink(request)) return;
    const sp = await this.sp(link.endpoint);
    const sessionId = await sp.sessionId(request);
    if (sessionId === undefined || sessionId !== link.sessionId) return endPassportSession(request);
    // Applications call `request.logIn` again to refresh the user, and the link must outlive that.
    keepLink(request, link);
  }

  private async act(request: Request, options: AuthenticateOptions, actions: Actions): Promise<void> {
    if (!this.callback.hasBegun(request))
      throw setUpError('The request did not pass through strategy.router.', MOUNT_ROUTER);
    if (hasSession(request) && this.requestsWithoutSession.has(request))
      throw setUpError('strategy.router runs before the session middleware.', MOUNT_ROUTER);
    const outcome = this.callback.takeOutcome(request);
    if (!outcome) {
      const isLogout = options.samlFallback === 'logout-request';
      return actions.redirect(await (isLogout ? this.logOut(request, options) : this.loginUrl(request, options)));
    }
    if (outcome.kind === 'error') return actions.error(outcome.error);
    if (outcome.kind === 'failure') return actions.fail(outcome.info, outcome.status);
    keepLink(request, outcome.link);
    actions.success(outcome.user, outcome.info);
  }

  private async loginUrl(request: Request, options: AuthenticateOptions): Promise<string> {
    // Starting another login here would send the browser back and forth between the application and the IdP.
    if (parameterOf(request, 'SAMLResponse') ?? parameterOf(request, 'SAMLRequest'))
      throw setUpError(
        'A SAML message came to a URL that the SP does not serve.',
        'Set the SP’s assertionConsumerServiceUrl and singleLogoutServiceUrl to the URLs that the IdP has on file.',
      );
    const { returnTo = parameterOf(request, 'returnTo'), idp, forceAuthn, isPassive, additionalParams } = options;
    const sp = await this.sp(await this.endpointFor(request));
    return withQuery(await sp.loginUrl(), {
      returnTo: withRelayState(returnTo, additionalParams?.RelayState ?? parameterOf(request, 'RelayState')),
      idp,
      forceAuthn: forceAuthn ? 'true' : undefined,
      isPassive: isPassive ? 'true' : undefined,
      login_hint: additionalParams?.login_hint,
    });
  }

  private async logOut(request: Request, options: AuthenticateOptions): Promise<string> {
    const link = sessionLinkOf(request);
    // Passport's session ends first, so that a failure of the SAML logout cannot leave the user logged in.
    await endPassportSession(request);
    const relayState = options.additionalParams?.RelayState ?? parameterOf(request, 'RelayState');
    const localPath = /^\/(?![/\\])/.test(relayState ?? '') ? relayState : undefined;
    const { returnTo = parameterOf(request, 'returnTo') ?? localPath ?? '/' } = options;
    const sp = await this.sp(link?.strategy === this.name ? link.endpoint : await this.endpointFor(request));
    return sp.logout(request, returnTo).catch((thrown: unknown) => {
      // Passport's session has already ended, so a refused URL must not keep the logout from the IdP.
      if (thrown instanceof SignetError && thrown.code === 'RETURN_TO_REFUSED') return sp.logout(request, '/');
      throw thrown;
    });
  }
}
