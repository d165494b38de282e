import type { PeerDirectory } from '../federation/peers/directory.js';
import type { Endpoint } from '../saml/endpoint.js';

export interface SpEndpoint extends Endpoint {
  readonly role: 'sp';
  readonly requireAuthnStatement: boolean;
  /** The attribute that holds the user ID. If it is unset, the NameID is the user ID. */
  readonly userIdAttribute?: string;
  /** The attributes, besides the standard scoped ones, whose values must have a domain within the IdP's scopes. */
  readonly scopedAttributes: readonly string[];
  /** True if a user ID is prefixed with its IdP's entity ID, so that one IdP cannot name another's users. */
  readonly qualifyUserIds: boolean;
  /** True if the SP has several IdPs, or an aggregate that may come to contain several. */
  readonly isFederated: boolean;
  /** True if well-known urn:oid attributes are renamed to their short names, such as `mail`. */
  readonly standardNames: boolean;
  /**
   * Returns the other SPs that this endpoint's metadata sources describe. They are allowed to use this endpoint as
   * their discovery service.
   */
  readonly discoveryClients: () => PeerDirectory;
  readonly defaultReturnTo: string;
  /** The web origins that the user may be sent to after a login. The first is the endpoint's own origin. */
  readonly returnToOrigins: readonly string[];
  /** Maps an attribute's name to the HTTP header that passes its values to a reverse proxy. */
  readonly attributeHeaders: Readonly<Record<string, string>>;
}
