import type { PeerDirectory } from '../federation/peers/directory.js';
import type { Endpoint } from '../saml/endpoint.js';
import type { RequestedContext } from '../saml/parts/authn-context.js';

export interface SpEndpoint extends Endpoint {
  readonly role: 'sp';
  readonly requireAuthnStatement: boolean;
  readonly userIdAttribute?: string;
  readonly scopedAttributes: readonly string[];
  readonly qualifyUserIds: boolean;
  /** True if the SP has several IdPs, or an aggregate that may come to contain several. */
  readonly isFederated: boolean;
  readonly standardNames: boolean;
  /** Returns the SPs in this endpoint's metadata sources, which may use this endpoint as their discovery service. */
  readonly discoveryClients: () => PeerDirectory;
  readonly requestedContext?: RequestedContext;
  readonly defaultReturnTo: string;
  /** The origins that returnTo may lead to, with the server's own first. */
  readonly returnToOrigins: readonly string[];
  readonly attributeHeaders: Readonly<Record<string, string>>;
}
