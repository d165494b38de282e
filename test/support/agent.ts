import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { text } from 'node:stream/consumers';
import { inflateRawSync } from 'node:zlib';
import { DOMParser } from '@xmldom/xmldom';

const LOOPBACK = ['localhost', '127.0.0.1'];

export interface Form {
  action: string;
  fields: Record<string, string>;
  passkeyOptions?;
}

/** One HTTP response, as a browser would see it. */
export class Page {
  constructor(
    readonly url: string,
    readonly status: number,
    readonly headers,
    readonly body: string,
  ) {}

  get location() {
    return this.headers.location && new URL(this.headers.location, this.url).href;
  }

  get forms(): Form[] {
    return [...this.body.matchAll(/<form[^]*?<\/form>/gi)].map(([markup]) => {
      const parser = new DOMParser({ onError() {}, normalizeLineEndings: (source) => source });
      const form = parser.parseFromString(markup, 'text/html').documentElement!;
      const inputs = [...form.getElementsByTagName('input')].filter((input) => input.getAttribute('name'));
      return {
        action: new URL(form.getAttribute('action') ?? '', this.url).href,
        fields: Object.fromEntries(
          inputs.map((input) => [input.getAttribute('name'), input.getAttribute('value') ?? '']),
        ),
        passkeyOptions: JSON.parse(form.getAttribute('data-passkey') ?? 'null'),
      };
    });
  }

  get form(): Form | undefined {
    return this.forms[0];
  }

  get heading() {
    return /<h1>(.*?)<\/h1>/.exec(this.body)?.[1];
  }

  /** The text of the first visible alert. */
  get alert() {
    return /role="alert">([^<]*)/.exec(this.body)?.[1].trim();
  }

  /** Returns the URL of the link that has this text. */
  link(text: string) {
    const href = [...this.body.matchAll(/href="([^"]*)">([^<]*)/g)].find((match) => match[2] === text)?.[1];
    return href?.replaceAll('&amp;', '&');
  }

  get asksForPassword() {
    return 'password' in (this.form?.fields ?? {});
  }

  /** The SAML message that this page forwards, by the HTTP-Redirect or HTTP-POST binding. */
  get message() {
    const redirect = this.location && new URL(this.location);
    const fields = redirect ? Object.fromEntries(redirect.searchParams) : this.form?.fields;
    const encoded = fields?.SAMLRequest ?? fields?.SAMLResponse;
    if (!encoded) return undefined;
    const bytes = Buffer.from(encoded, 'base64');
    const xml = (redirect ? inflateRawSync(bytes) : bytes).toString();
    const to = redirect ? redirect.origin + redirect.pathname : this.form!.action;
    return { xml, to, fields, binding: redirect ? 'Redirect' : 'POST', id: / ID="([^"]+)"/.exec(xml)?.[1] };
  }

  /** The code on an error page. */
  get code() {
    return /<dt>Code<\/dt><dd><code>(\w+)/.exec(this.body)?.[1];
  }

  get reference() {
    return /Reference.*?<code>(\w+)/.exec(this.body)?.[1];
  }

  json() {
    return JSON.parse(this.body);
  }
}

/** A minimal browser. It keeps cookies, obeys SameSite=Lax, and refuses to contact any host but loopback. */
export class Agent {
  readonly cookies = new Map<string, Map<string, string>>();
  readonly history: Page[] = [];

  /** `route` maps a public URL to where it is really served. The Host header stays that of the public URL. */
  constructor(
    readonly options: { route?: (url: string) => string; ca?: string; headers?: Record<string, string> } = {},
  ) {}

  jar(url: string) {
    const { hostname } = new URL(url);
    if (!this.cookies.has(hostname)) this.cookies.set(hostname, new Map());
    return this.cookies.get(hostname)!;
  }

  async request(
    url: string,
    { method = 'GET', body = undefined as string | Buffer | undefined, headers = {}, crossSite = false } = {},
  ) {
    const target = new URL(this.options.route?.(url) ?? url);
    if (!LOOPBACK.includes(target.hostname)) throw new Error(`A test may not contact ${target.hostname}.`);
    const jar = this.jar(url);
    const cookie = crossSite ? '' : [...jar].map((pair) => pair.join('=')).join('; ');
    const options = {
      method,
      ca: this.options.ca,
      agent: false,
      maxHeaderSize: 256 * 1024,
      headers: { host: new URL(url).host, ...(cookie && { cookie }), ...this.options.headers, ...headers },
    };
    const send = target.protocol === 'https:' ? httpsRequest : httpRequest;
    const response = await new Promise<import('node:http').IncomingMessage>((resolve, reject) =>
      send(target, options, resolve).on('error', reject).end(body),
    );
    for (const line of response.headers['set-cookie'] ?? []) {
      const [, name, value] = /^([^=]+)=([^;]*)/.exec(line)!;
      if (value === '' || /Max-Age=0|expires=[^;]*(1970|2001)/i.test(line)) jar.delete(name);
      else jar.set(name, value);
    }
    const page = new Page(url, response.statusCode!, response.headers, await text(response));
    this.history.push(page);
    return page;
  }

  get(url: string, headers = {}) {
    return this.request(url, { headers });
  }

  post(url: string, fields: Record<string, string>, { crossSite = false, headers = {} } = {}) {
    const body = new URLSearchParams(fields).toString();
    return this.request(url, {
      method: 'POST',
      body,
      crossSite,
      headers: { 'content-type': 'application/x-www-form-urlencoded', ...headers },
    });
  }

  submit(page: Page, more: Record<string, string> = {}) {
    const { action, fields } = page.form!;
    return this.post(
      action,
      { ...fields, ...more },
      { crossSite: new URL(action).hostname !== new URL(page.url).hostname },
    );
  }

  /** Follows redirects and auto-submitting forms, and stops before a URL that starts with `stopAt`. */
  async follow(start: Page | Promise<Page>, stopAt?: string): Promise<Page> {
    let page = await start;
    for (let hops = 0; hops < 40; hops++) {
      const next = page.location ?? (page.message && page.form!.action);
      if (!next || (stopAt && next.startsWith(stopAt))) return page;
      page = await (page.location ? this.get(next) : this.submit(page));
    }
    throw new Error(`A loop at ${page.url}`);
  }

  open(url: string, stopAt?: string) {
    return this.follow(this.get(url), stopAt);
  }

  /** Opens a URL, and submits the login form if one appears. */
  async logIn(
    url: string,
    { username = 'alice', password = 'wonderland', stopAt = undefined as string | undefined } = {},
  ) {
    const page = await this.open(url, stopAt);
    return page.asksForPassword ? this.follow(this.submit(page, { username, password }), stopAt) : page;
  }

  async logOut(url: string, stopAt?: string) {
    return this.follow(this.submit(await this.get(url)), stopAt);
  }

  /** Every SAML message that this browser has been asked to forward. */
  get messages() {
    return this.history.flatMap((page) => page.message ?? []);
  }
}
