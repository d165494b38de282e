import { lowerAscii } from '../../../federation/rules/strings.js';
import { ROUTES } from '../../../saml/endpoint.js';
import type { UpstreamIdentity, UpstreamSource } from '../source.js';

export interface OidcOptions {
  readonly issuer: string;
  readonly clientId: string;
  readonly clientSecret: string;
  readonly scopes: readonly string[];
  /** Maps user attribute names to claim names. */
  readonly attributes: Readonly<Record<string, string>>;
  /** The allowed mail domains, in lower case. */
  readonly domains?: readonly string[];
  /** True if a user's verified mail address can be a NameID as it is, without the issuer as a prefix. */
  readonly plainNameIds: boolean;
  /** The AuthnContext class that the admin has configured for every login at this provider. */
  readonly contextClass: string;
  /** True if this provider has a redirect URI of its own, which ends with the source's configuration key. */
  readonly ownReturnUrl: boolean;
}

/** The users of one OpenID provider. */
export class OidcSource implements UpstreamSource {
  readonly issuer: string;
  readonly plainNameIds: boolean;

  constructor(readonly options: OidcOptions) {
    this.issuer = options.issuer;
    this.plainNameIds = options.plainNameIds;
  }

  /** Returns the part of the source's redirect URI that follows /login/oidc. */
  callbackSuffix(key: string): string {
    return this.options.ownReturnUrl ? `/${key}` : '';
  }

  callbackPath(key: string): string {
    return ROUTES.oidc + this.callbackSuffix(key);
  }

  /** True if the user's verified address is in an allowed domain, or if `domains` is not set. */
  allowsAddress(address: string | undefined): boolean {
    const { domains } = this.options;
    return !domains || domains.includes(lowerAscii(/^[^@]+@([^@]+)$/.exec(address ?? '')?.[1] ?? ''));
  }

  isLoginStillValid({ protocol, issuer, address }: UpstreamIdentity): boolean {
    return protocol === 'oidc' && issuer === this.options.issuer && this.allowsAddress(address);
  }
}
