import { lowerAscii } from '../../../federation/rules/strings.js';
import type { UpstreamCheckContext, UpstreamIdentity, UpstreamSource } from '../source.js';

/** The users of the upstream IdPs of one of this server's SP endpoints. */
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
  /** Maps user attribute names to claim names. */
  readonly attributes: Readonly<Record<string, string>>;
  /** The allowed mail domains, in lower case. */
  readonly domains?: readonly string[];
  readonly plainNameIds: boolean;
  readonly contextClass: string;
  readonly ownReturnUrl: boolean;
}

/** The users of one OpenID provider. */
export class OidcSource implements UpstreamSource {
  readonly kind = 'oidc';

  constructor(readonly options: OidcOptions) {}

  /** Returns the part of the source's redirect URI that follows /login/oidc. */
  callbackSuffix(key: string): string {
    return this.options.ownReturnUrl ? `/${key}` : '';
  }

  /** True if the user's verified address is in an allowed domain. */
  allowsAddress(address: string | undefined): boolean {
    const { domains } = this.options;
    return !domains || domains.includes(lowerAscii(/^[^@]+@([^@]+)$/.exec(address ?? '')?.[1] ?? ''));
  }

  isLoginStillValid({ protocol, issuer, address }: UpstreamIdentity): boolean {
    return protocol === 'oidc' && issuer === this.options.issuer && this.allowsAddress(address);
  }
}
