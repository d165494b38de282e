import type { AuthnEndpoint } from '../authn/endpoint.js';
import type { Attributes } from '../util/attributes.js';

/** A rule by which the IdP answers an AuthzDecisionQuery. */
export interface AuthorizationRule {
  readonly resourcePrefix: string;
  /** The actions that the rule permits. If this is absent, it permits every action. */
  readonly actions?: readonly string[];
  /** For each attribute named here, the user must have at least one of the listed values. */
  readonly requireAttributes: Attributes;
}

/** One IdP that this server hosts, with its configuration. */
export interface IdpEndpoint extends AuthnEndpoint {
  /** The HMAC secret from which pairwise persistent NameIDs and generated identifier attributes are derived. */
  readonly persistentIdSecret?: string;
  readonly authorizationRules: readonly AuthorizationRule[];
}
