import { type IncomingMessage, request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { text } from 'node:stream/consumers';
import { messageOf } from '../../util/errors.js';
import { TestLoginError } from './errors.js';
import type { Navigation, Page } from './page.js';
import type { TestLoginOptions } from './types.js';

const TIMEOUT_MS = 30_000;

export function requestFor({ url, form }: Navigation, headers: Record<string, string> = {}): Request {
  if (!form) return new Request(url, { headers });
  const formHeaders = { ...headers, 'content-type': 'application/x-www-form-urlencoded' };
  return new Request(url, { method: 'POST', headers: formHeaders, body: form.toString() });
}

export async function pageOf(url: URL, response: Response | undefined): Promise<Page> {
  const { status, headers } = response ?? { status: 404, headers: new Headers() };
  return { url, status, headers, body: (await response?.text()) ?? '' };
}

/** Sends the request to `server`, whichever host its URL names. Node's `fetch` cannot, because it sets Host itself. */
async function sendOverSocket(request: Request, server: URL): Promise<Page> {
  const url = new URL(request.url);
  const body = request.body ? await request.text() : undefined;
  const options = {
    method: request.method,
    path: url.pathname + url.search,
    headers: Object.fromEntries(request.headers),
    // No connection is kept alive, so that the application's server can close at once.
    agent: false,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  };
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) =>
      (server.protocol === 'https:' ? httpsRequest : httpRequest)(server, options, resolve)
        .on('error', reject)
        .end(body),
    );
    const headers = new Headers();
    for (const [name, values = []] of Object.entries(response.headersDistinct))
      for (const value of values) headers.append(name, value);
    return { url, status: response.statusCode ?? 0, headers, body: await text(response) };
  } catch (cause) {
    throw new TestLoginError(
      `The application at ${server.origin} did not answer: ${messageOf(cause)}. Start its server first, or give logIn the option server or fetch.`,
      { cause },
    );
  }
}

/**
 * The browser of one login. It has one cookie jar for all hosts, because the test server's address and the
 * application's public URL are the same site here.
 */
export class Browser {
  private readonly jar = new Map<string, { value: string; isSentCrossSite: boolean }>();

  constructor(
    private readonly server: URL,
    private readonly options: TestLoginOptions,
  ) {
    for (const pair of options.cookies?.split(';') ?? []) this.store(pair);
  }

  cookieHeader(isCrossSite = false): string {
    return [...this.jar]
      .filter(([, { isSentCrossSite }]) => isSentCrossSite || !isCrossSite)
      .map(([name, { value }]) => `${name}=${value}`)
      .join('; ');
  }

  /** Requests a page from the application. A POST comes from the IdP's site, and so lacks the SameSite=Lax cookies. */
  async open(navigation: Navigation): Promise<Page> {
    const { url, form } = navigation;
    const { fetch: handler, headers } = this.options;
    const cookie = this.cookieHeader(form !== undefined);
    const request = requestFor(navigation, {
      accept: 'text/html',
      host: url.host,
      // A TLS proxy would send this header, and session libraries need it before they set a Secure cookie.
      ...(url.protocol === 'https:' && { 'x-forwarded-proto': 'https' }),
      ...(cookie && { cookie }),
    });
    for (const [name, value] of Object.entries(headers ?? {})) request.headers.set(name, value);
    const page = handler ? await pageOf(url, await handler(request)) : await sendOverSocket(request, this.server);
    for (const line of page.headers.getSetCookie()) this.store(line);
    return page;
  }

  private store(setCookie: string): void {
    const [, name, value = ''] = /^\s*([^=;\s]+)\s*=([^;]*)/.exec(setCookie) ?? [];
    if (!name) return;
    const attribute = (attributeName: string): string | undefined =>
      new RegExp(`;\\s*${attributeName}=([^;]*)`, 'i').exec(setCookie)?.[1]?.trim();
    const maxAge = attribute('Max-Age');
    const hasExpired = maxAge ? Number(maxAge) <= 0 : Date.parse(attribute('Expires') ?? '') <= Date.now();
    if (hasExpired) this.jar.delete(name);
    else this.jar.set(name, { value: value.trim(), isSentCrossSite: attribute('SameSite')?.toLowerCase() === 'none' });
  }
}
