import type { UpstreamCheckContext, UpstreamIdentity, UpstreamSource } from '../source.js';

/** The users of the upstream IdPs of one of this server's SP endpoints. */
export class BrokerSource implements UpstreamSource {
  constructor(readonly spId: string) {}

  async isLoginStillValid(login: UpstreamIdentity, { endpoints, now }: UpstreamCheckContext): Promise<boolean> {
    // `protocol` is absent for a SAML login, and set for an OpenID Connect login, which cannot be from this source.
    return !login.protocol && ((await endpoints.get(this.spId)?.peers.isLoginStillValid(login, now)) ?? false);
  }
}
