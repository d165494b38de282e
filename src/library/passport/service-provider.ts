import type { Request as ExpressRequest } from 'express';
import { SignetError } from '../../util/errors.js';
import type { Connection } from '../../saml/federation-metadata/connection-type.js';
import { sessionIdOf } from '../sessions.js';
import type { Signet } from '../types.js';

/** The members of a Signet that take an SP's key. */
export type SpApi = Pick<Signet, 'identity' | 'loginResponse' | 'logout'> & {
  connection(key: string): Connection | Promise<Connection>;
};

/** Returns the result of a call that takes an SP's key, or undefined if no SP has that key. */
async function unlessUnknown<T>(call: () => T | Promise<T>): Promise<T | undefined> {
  try {
    return await call();
  } catch (thrown) {
    if (thrown instanceof SignetError && ['CONFIG_REFERENCE_UNKNOWN', 'NOT_FOUND'].includes(thrown.code))
      return undefined;
    throw thrown;
  }
}

/** One SP, as the strategy uses it. */
export class ServiceProvider {
  constructor(
    private readonly api: SpApi,
    private readonly key: string,
  ) {}

  /** Returns the path of the ACS URL, or undefined if there is no such SP. */
  async callbackPath(): Promise<string | undefined> {
    const url = (await unlessUnknown(() => this.api.connection(this.key)))?.assertionConsumerUrl;
    return url && new URL(url).pathname;
  }

  /** The request is passed on, so that an unknown tenant counts against the limit of the client that named it. */
  async exists(request: ExpressRequest): Promise<boolean> {
    return (await unlessUnknown(() => this.api.identity(this.key, request).then(() => true))) ?? false;
  }

  /** Returns undefined also if the SP has been removed, so that its users are logged out rather than shown an error. */
  async sessionId(request: ExpressRequest): Promise<string | undefined> {
    const identity = await unlessUnknown(() => this.api.identity(this.key, request));
    return identity && sessionIdOf(identity);
  }

  /** Signet's answer to a script without a session names the login URL. The request goes nowhere. */
  async loginUrl(): Promise<string> {
    const script = new Request('https://signet.invalid/', { headers: { accept: 'application/json' } });
    const response = await this.api.loginResponse(this.key, script);
    return ((await response.json()) as { loginUrl: string }).loginUrl;
  }

  async logout(request: ExpressRequest, returnTo: string): Promise<string> {
    return (await this.api.logout(this.key, request, { returnTo })).redirectTo;
  }
}
