import { lowerAscii } from '../rules/strings.js';
import type { UpstreamCheckContext, UpstreamSource, UpstreamIdentity } from './source.js';

/** The users of the IdPs of one SP endpoint of this server. */
export class BrokerSource implements UpstreamSource {
  readonly kind = 'broker';

  constructor(readonly spId: string) {}

  async isLoginStillValid(login: UpstreamIdentity, { endpoints, now }: UpstreamCheckContext): Promise<boolean> {
    return !login.protocol && ((await endpoints.get(this.spId)?.peers.isLoginStillValid(login, now)) ?? false);
  }
}

export interface OidcOptions {
  readonly issuer: string;
  readonly clientId: string;
  readonly clientSecret: string;
  readonly scopes: readonly string[];
  /** User attribute name to claim. */
  readonly attributes: Readonly<Record<string, string>>;
  /** In lower case. */
  readonly domains?: readonly string[];
  readonly plainNameIds: boolean;
  readonly contextClass: string;
  readonly ownReturnUrl: boolean;
}

/** The users of one OpenID provider. */
export class OidcSource implements UpstreamSource {
  readonly kind = 'oidc';

  constructor(readonly options: OidcOptions) {}

  /** What follows /login/oidc in its redirect URI. */
  callbackSuffix(key: string): string {
    return this.options.ownReturnUrl ? `/${key}` : '';
  }

  /** `address`: the user’s verified one. */
  allowsAddress(address: string | undefined): boolean {
    const { domains } = this.options;
    return !domains || domains.includes(lowerAscii(/^[^@]+@([^@]+)$/.exec(address ?? '')?.[1] ?? ''));
  }

  isLoginStillValid({ protocol, issuer, address }: UpstreamIdentity): boolean {
    return protocol === 'oidc' && issuer === this.options.issuer && this.allowsAddress(address);
  }
}
