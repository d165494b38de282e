import type { AuthnEndpoint } from '../authn/endpoint.js';
import type { Attributes } from '../util/attributes.js';

/** A rule by which the IdP answers an AuthzDecisionQuery. */
export interface AuthorizationRule {
  readonly resourcePrefix: string;
  readonly actions?: readonly string[];
  readonly requireAttributes: Attributes;
}

export interface IdpEndpoint extends AuthnEndpoint {
  readonly persistentIdSecret?: string;
  readonly authorizationRules: readonly AuthorizationRule[];
}
