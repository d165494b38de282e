import type { IncomingMessage } from 'node:http';
import proxyAddress from 'proxy-addr';
import type { ServerSettings } from '../config/model.js';
import type { Browser, CookieName } from '../saml/context.js';
import type { LocalParty } from '../saml/endpoint.js';
import { memoize } from '../util/memoize.js';
import { digestOf, randomReference, randomToken, sameSecret } from '../util/tokens.js';
import type { HostRequest } from './host-request.js';
import { describeAgent } from './user-agent.js';

/**
 * Browsers share cookies across ports and paths, so each endpoint's cookie names have their own suffix. A tenant's
 * suffix ends in its key, so that a URL that tenants share can tell whose sessions a browser has.
 */
const cookieSuffixOf = memoize(
  ({ urls, tenant }: LocalParty): string =>
    digestOf(urls.home).replace(/[-_]/g, '').slice(0, 8) + (tenant ? `.${tenant.key}` : ''),
);

/**
 * Returns the function that decides whether an address is a trusted proxy. If the `trustProxy` setting is unset, it
 * returns undefined, and the framework's own setting applies. `true` trusts only the nearest hop, because trusting every hop
 * would let a client forge its address in X-Forwarded-For.
 */
const proxyTestOf = memoize(
  ({ trustProxy }: ServerSettings): ((address: string, hop: number) => boolean) | undefined => {
    if (trustProxy === undefined) return undefined;
    return typeof trustProxy === 'boolean' || typeof trustProxy === 'number'
      ? (_, hop) => hop < Number(trustProxy)
      : proxyAddress.compile(trustProxy);
  },
);

/** A browser may hold several secret cookies (see `browserToken`). A token is checked against at most this many. */
const MAX_SECRETS_TRIED = 20;
const MAX_LANGUAGES = 8;

/** The browser of one request, with the cookies that it sent and those that the response will set. */
export class CookieBrowser implements Browser {
  /** The current values of Signet's cookies, by name: those that the request sent, with this request's changes. */
  private readonly jar = new Map<string, string>();
  /** The Set-Cookie headers that have not been sent yet, by cookie name. */
  private readonly changes = new Map<string, string>();
  private readonly prefix: string;
  private readonly secure: boolean;

  constructor(
    private readonly incoming: HostRequest,
    private readonly server: ServerSettings,
    /** The base URL of the endpoint that the request is for. */
    publicUrl: string,
  ) {
    this.secure = publicUrl.startsWith('https:');
    // The __Host- prefix stops a sibling subdomain from planting a cookie.
    this.prefix = this.secure ? '__Host-signet-' : 'signet-';
    for (const pair of incoming.headers.cookie?.split(';') ?? []) {
      // trim() is not used, because it also removes U+00A0. A browser does not enforce the __Host- rules for a name
      // that starts with U+00A0, so a sibling subdomain could plant such a cookie, and trim() would make it look
      // genuine.
      const [name = '', value] = pair.replace(/^[ \t]+/, '').split('=');
      if (value && name.startsWith(this.prefix) && !this.jar.has(name)) this.jar.set(name, value);
    }
  }

  get request(): IncomingMessage | undefined {
    return this.incoming.native as IncomingMessage | undefined;
  }

  /** The client's IP address. A value from X-Forwarded-For is truncated, because it can be any text. */
  get address(): string {
    const { incoming } = this;
    const { headers, remoteAddress } = incoming;
    const isProxy = proxyTestOf(this.server);
    if (!headers['x-forwarded-for']) return remoteAddress;
    const forwarded = { headers, socket: { remoteAddress } } as IncomingMessage;
    return (isProxy ? proxyAddress(forwarded, isProxy) : incoming.ip).slice(0, 64);
  }

  /**
   * True if the browser is loading a page. Browsers send Sec-Fetch-Dest only over https and to localhost, so
   * Upgrade-Insecure-Requests counts as well.
   */
  get isNavigating(): boolean {
    const { headers, method } = this.incoming;
    return (
      method !== 'HEAD' && (headers['sec-fetch-dest'] === 'document' || headers['upgrade-insecure-requests'] === '1')
    );
  }

  get description(): string {
    return describeAgent(this.incoming.headers['user-agent'] ?? '');
  }

  get languages(): string[] {
    return this.incoming
      .languages()
      .slice(0, MAX_LANGUAGES)
      .map((tag) => tag.toLowerCase());
  }

  /** The keys of the tenants for which the browser sent a session cookie. The cookies are not verified. */
  get tenantKeys(): string[] {
    return [...this.jar.keys()].flatMap((name) => /signet-session-\w{8}\.(.+)/.exec(name)?.[1] ?? []);
  }

  /** Returns the pending Set-Cookie headers, and forgets them. */
  takeSetCookieHeaders(): string[] {
    const headers = [...this.changes.values()];
    this.changes.clear();
    return headers;
  }

  /** Cancels the cookies that were going to be set. Cookies that are being removed are still removed. */
  discardNewCookies(): void {
    // A changed cookie is in `jar` if it is being set, and absent if it is being removed.
    for (const name of this.changes.keys()) if (this.jar.has(name)) this.changes.delete(name);
  }

  cookie(endpoint: LocalParty, name: CookieName): string | undefined {
    return this.jar.get(`${this.prefix}${name}-${cookieSuffixOf(endpoint)}`);
  }

  /** True if the browser sent this cookie, even if the response is going to remove it. */
  hasSent(endpoint: LocalParty, name: CookieName): boolean {
    return this.incoming.headers.cookie?.includes(`${this.prefix}${name}-${cookieSuffixOf(endpoint)}=`) ?? false;
  }

  setCookie(endpoint: LocalParty, name: CookieName, value: string | undefined, lifetimeSeconds?: number): void {
    this.set(`${this.prefix}${name}-${cookieSuffixOf(endpoint)}`, value, lifetimeSeconds);
  }

  /**
   * Returns a token that ties something, such as a form, to this browser. It is a digest of `purpose` and a secret
   * cookie, so no other browser can present it.
   */
  browserToken(purpose: string): string {
    let [secret] = this.secrets();
    // A browser without a secret cookie gets a new secret. Tabs that open at once may each create one, so the cookie's
    // name is random and they do not overwrite each other.
    if (!secret) this.set(`${this.prefix}browser-${randomReference()}`, (secret = randomToken()));
    return digestOf(secret, purpose);
  }

  isTokenOfThisBrowser(purpose: string, token: string): boolean {
    return this.secrets().some((secret) => sameSecret(digestOf(secret, purpose), token));
  }

  private secrets(): string[] {
    const secretCookies = [...this.jar].filter(([name]) => name.startsWith(`${this.prefix}browser-`));
    return secretCookies.slice(0, MAX_SECRETS_TRIED).map(([, value]) => value);
  }

  /**
   * Sets a cookie, or removes it if the value is undefined. The path is "/", so that the browser sends the session
   * cookie with every page of the site. A reverse proxy needs that cookie to ask Signet's /auth route who the user is.
   */
  private set(name: string, value: string | undefined, lifetimeSeconds?: number): void {
    const maxAge = value === undefined ? 0 : lifetimeSeconds;
    const flags = `Path=/; HttpOnly; SameSite=Lax${this.secure ? '; Secure' : ''}${maxAge === undefined ? '' : `; Max-Age=${maxAge}`}`;
    this.changes.set(name, `${name}=${value ?? ''}; ${flags}`);
    if (value === undefined) this.jar.delete(name);
    else this.jar.set(name, value);
  }
}
