import type { SecureContext } from 'node:tls';
import type { Template } from '../federation/peers/template.js';
import type { TemplateLists } from '../federation/peers/templates.js';
import type { IdpEndpoint } from '../idp/endpoint.js';
import type { SpEndpoint } from '../sp/endpoint.js';
import type { DeclaredEndpoint } from './declared-endpoint.js';

/** An endpoint without the parts that depend on its peers' metadata or on the other endpoints. */
export type EndpointWithoutPeers =
  | Omit<IdpEndpoint, 'peers' | 'sharesEntityId'>
  | Omit<SpEndpoint, 'peers' | 'sharesEntityId' | 'qualifyUserIds' | 'isFederated' | 'discoveryClients'>;

export interface PlannedTemplates extends TemplateLists {
  /**
   * Every assertion template that a login can use: those listed on the endpoint, and those that the admin set in the
   * templateId of one of its metadata sources.
   */
  readonly inUse: readonly Template[];
}

/** An endpoint as far as the configuration files determine it. `assemble` completes it with its peers. */
export interface EndpointPlan {
  readonly declared: DeclaredEndpoint;
  readonly endpoint: EndpointWithoutPeers;
  /** Only an IdP has templates. */
  readonly templates?: PlannedTemplates;
  /** The TLS settings for an SP's SOAP calls, by the key of the SamlMetadata object. */
  readonly soapTls?: ReadonlyMap<string, SecureContext>;
  /**
   * True if the endpoint's keys could not be loaded. Checks of its keys are then skipped, to avoid follow-on errors.
   */
  readonly keysUnknown: boolean;
}
