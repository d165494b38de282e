import type { Binding, Role } from '../federation/metadata/model.js';
import type { PeerDirectory } from '../federation/peers/directory.js';
import type { PeerSettings } from '../federation/peers/settings.js';
import type { Credential } from '../security/keystore/private-key.js';
import type { Certificate } from '../security/x509/certificate.js';
import type { Proxies } from '../util/http-client/proxies.js';
import type { Limits } from '../util/limits.js';
import type { PublishSettings } from './federation-metadata/extensions.js';

/** Paths under an endpoint's contextPath. */
export const ROUTES = {
  metadata: '/FederationMetadata/2007-06/FederationMetadata.xml',
  singleSignOn: '/SingleSignOnService',
  ecp: '/SingleSignOnService/SOAP',
  artifactResolution: '/ArtifactResolutionService',
  assertionConsumer: '/AssertionConsumerService',
  singleLogout: '/SingleLogoutService',
  singleLogoutSoap: '/SingleLogoutService/SOAP',
  attributeQuery: '/AttributeService',
  authnQuery: '/AuthnQueryService',
  authzQuery: '/AuthzService',
  login: '/login',
  finishLogin: '/login/finish',
  factor: '/login/factor',
  enrol: '/login/enrol',
  passkey: '/login/passkey',
  oidc: '/login/oidc',
  consent: '/login/consent',
  discovery: '/discovery',
  account: '/account',
  addApp: '/account/app',
  invitation: '/account/invitation',
  logout: '/logout',
  home: '/',
  session: '/session',
  auth: '/auth',
} as const;
export type RouteName = keyof typeof ROUTES;

export interface Credentials {
  readonly signing?: Credential;
  /** The signing certificates in this endpoint's metadata. A CA's certificate can replace the signer's own. */
  readonly publishedSigning: readonly Certificate[];
  /** The decryption keys, with the current one first. */
  readonly decryption: readonly Credential[];
  readonly publishedEncryption: readonly Certificate[];
}

/** A tenant's SP is named by this prefix and the tenant's key. With tenants, no endpoint's key may begin with it. */
export const TENANT_PREFIX = 'tenant:';

export interface TenantInfo {
  /** The tenant's name in URLs. */
  readonly key: string;
  /** The application's ID for the customer that has this key now. */
  readonly id: string;
  /** True if the tenant has an ACS or logout URL that other tenants have too. */
  readonly usesSharedUrls: boolean;
}

/** One of Signet's own IdP or SP endpoints, without its peers. Its published metadata is built from this. */
export interface LocalParty {
  readonly role: Role;
  /** The endpoint's name in the configuration. */
  readonly key: string;
  /** The ID by which stored records refer to the endpoint. No other IdP or SP endpoint has the same ID. */
  readonly id: string;
  /** Set if this is the SP of one of an embedding application's tenants. */
  readonly tenant?: TenantInfo;
  readonly entityId: string;
  /** The endpoint's own base URL, or else the server's. It has no trailing slash. */
  readonly publicUrl: string;
  readonly contextPath: string;
  /** The URL that is published or linked to for each route. */
  readonly urls: Readonly<Record<RouteName, string>>;
  /** The URLs that the admin set for a service, in place of its default URL. The first of each is also in `urls`. */
  readonly configuredUrls: Readonly<Partial<Record<RouteName, readonly string[]>>>;
  /**
   * True if a browser can bring a SAML message to another origin than that of `publicUrl`. Such a request does not
   * carry the endpoint's cookies, and cannot set them.
   */
  readonly receivesOnOtherOrigin: boolean;
  readonly credentials: Credentials;
  /** The defaults for this endpoint's peers. Each peer has its own effective settings. */
  readonly settings: PeerSettings;
  readonly nameIdFormats: readonly string[];
  readonly publishAuthzService?: boolean;
  /** The bindings that a login's Response can use: HTTP-POST, and also Artifact and PAOS if they are enabled. */
  readonly responseBindings: readonly Binding[];
  readonly publish?: PublishSettings;
  /** The URL of an external discovery service that an SP uses. */
  readonly discoveryUrl?: string;
  /** True if CBC ciphertext is refused unless a signature covers it. */
  readonly refuseUnsignedCbc: boolean;
  readonly clockSkewSeconds: number;
  readonly maxMessageAgeSeconds: number;
  readonly sessionLifetimeSeconds: number;
  readonly limits: Limits;
  /** The HTTP proxies for outgoing requests. */
  readonly proxies: Proxies;
}

/** Returns every URL that is a valid Destination or Recipient for a service. */
export const urlsOf = ({ configuredUrls, urls }: LocalParty, route: RouteName): readonly string[] =>
  configuredUrls[route] ?? [urls[route]];

export interface Endpoint extends LocalParty {
  readonly peers: PeerDirectory;
  /** True if another endpoint of this server has the same entity ID. Only their URLs then tell the two apart. */
  readonly sharesEntityId: boolean;
  /**
   * The second-factor settings of an IdP that has any. Code that serves both roles tests only whether they are present,
   * to learn whether the endpoint can have logins that wait for a second factor.
   */
  readonly secondFactor?: object;
}
