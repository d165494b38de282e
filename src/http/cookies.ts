import type { Request } from 'express';
import proxyAddress from 'proxy-addr';
import { memoize } from '../base/memo.js';
import { digestOf, randomReference, randomToken, sameSecret } from '../base/tokens.js';
import type { ServerSettings } from '../config/model.js';
import type { LocalParty } from '../saml/endpoint.js';
import type { Browser, CookieName } from '../saml/exchange.js';
import { describeAgent } from './user-agent.js';

/** Cookies are shared across ports and paths, so each endpoint's have their own names. */
const cookieSuffixOf = memoize(({ urls }: LocalParty): string => digestOf(urls.home).replace(/[-_]/g, '').slice(0, 8));

/** Undefined leaves it to the Express app. `true` is one proxy, since trusting all would let a client state its own address. */
const proxyTestOf = memoize(
  ({ trustProxy }: ServerSettings): ((address: string, hop: number) => boolean) | undefined => {
    if (trustProxy === undefined) return undefined;
    return typeof trustProxy === 'boolean' || typeof trustProxy === 'number'
      ? (_, hop) => hop < Number(trustProxy)
      : proxyAddress.compile(trustProxy);
  },
);

const MAX_SECRETS_TRIED = 20;
const MAX_LANGUAGES = 8;

/** The browser of one request: the cookies that it brought, and those that it is to get. */
export class CookieBrowser implements Browser {
  private readonly jar = new Map<string, string>();
  private readonly changes = new Map<string, string>();
  private readonly prefix: string;
  private readonly secure: boolean;

  constructor(
    readonly request: Request,
    private readonly server: ServerSettings,
  ) {
    this.secure = server.publicUrl.startsWith('https:');
    // With this prefix, a sibling subdomain cannot plant a cookie.
    this.prefix = this.secure ? '__Host-signet-' : 'signet-';
    for (const pair of request.headers.cookie?.split(';') ?? []) {
      // Not trim(): it also strips U+00A0, behind which a browser would not enforce the prefix.
      const [name = '', value] = pair.replace(/^[ \t]+/, '').split('=');
      if (value && name.startsWith(this.prefix) && !this.jar.has(name)) this.jar.set(name, value);
    }
  }

  get address(): string {
    const [{ request }, isProxy] = [this, proxyTestOf(this.server)];
    if (!request.headers['x-forwarded-for']) return request.socket.remoteAddress ?? '';
    return (isProxy ? proxyAddress(request, isProxy) : request.ip)?.slice(0, 64) ?? '';
  }

  /** Browsers send Sec-Fetch-Dest only over https and to localhost. */
  get isNavigating(): boolean {
    const { headers, method } = this.request;
    return (
      method !== 'HEAD' && (headers['sec-fetch-dest'] === 'document' || headers['upgrade-insecure-requests'] === '1')
    );
  }

  get description(): string {
    return describeAgent(this.request.headers['user-agent'] ?? '');
  }

  get languages(): string[] {
    const { request } = this;
    const tags = request.headers['accept-language'] ? request.acceptsLanguages().slice(0, MAX_LANGUAGES) : [];
    return tags.map((tag) => tag.toLowerCase());
  }

  /** Each change is given once. */
  takeSetCookieHeaders(): string[] {
    const headers = [...this.changes.values()];
    this.changes.clear();
    return headers;
  }

  /** Those that are being removed still are. */
  discardNewCookies(): void {
    for (const name of this.changes.keys()) if (this.jar.has(name)) this.changes.delete(name);
  }

  cookie(endpoint: LocalParty, name: CookieName): string | undefined {
    return this.jar.get(`${this.prefix}${name}-${cookieSuffixOf(endpoint)}`);
  }

  setCookie(endpoint: LocalParty, name: CookieName, value: string | undefined, lifetimeSeconds?: number): void {
    this.set(`${this.prefix}${name}-${cookieSuffixOf(endpoint)}`, value, lifetimeSeconds);
  }

  bindingToken(purpose: string): string {
    let [secret] = this.secrets();
    // Tabs that open at once each get a secret. Their names differ, so that none overwrites another.
    if (!secret) this.set(`${this.prefix}browser-${randomReference()}`, (secret = randomToken()));
    return digestOf(secret, purpose);
  }

  isValidBinding(purpose: string, token: string): boolean {
    return this.secrets().some((secret) => sameSecret(digestOf(secret, purpose), token));
  }

  private secrets(): string[] {
    const own = [...this.jar].filter(([name]) => name.startsWith(`${this.prefix}browser-`));
    return own.slice(0, MAX_SECRETS_TRIED).map(([, value]) => value);
  }

  /** The path is "/" so that a proxy's /auth request for any page carries the session. */
  private set(name: string, value: string | undefined, lifetimeSeconds?: number): void {
    const maxAge = value === undefined ? 0 : lifetimeSeconds;
    const flags = `Path=/; HttpOnly; SameSite=Lax${this.secure ? '; Secure' : ''}${maxAge === undefined ? '' : `; Max-Age=${maxAge}`}`;
    this.changes.set(name, `${name}=${value ?? ''}; ${flags}`);
    if (value === undefined) this.jar.delete(name);
    else this.jar.set(name, value);
  }
}
