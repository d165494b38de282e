import type { UserDirectory } from '../authn/sources/directory.js';
import type { MetadataDocument } from '../federation/metadata/model.js';
import type { ReadOptions } from '../federation/metadata/reader.js';
import type { PeerDirectory } from '../federation/peers/directory.js';
import type { Endpoint } from '../saml/endpoint.js';
import type { RequestedContext } from '../saml/parts/authn-context.js';
import type { Attributes } from '../util/attributes.js';
import type { Proxies } from '../util/http-client/proxies.js';
import type { Texts } from '../util/texts/texts.js';
import type { ValueOf } from './schema/kinds.js';
import type { StoreSettings } from './server/store.js';

export interface ServerSettings extends Pick<ValueOf<'Server'>, 'listen' | 'throttle' | 'limits' | 'log'> {
  /** The base URL, without a trailing slash. */
  readonly publicUrl: string;
  /** Undefined if the configuration does not set it. */
  readonly trustProxy?: ValueOf<'Server'>['trustProxy'];
  /** True when both `listen` and `publicUrl` are loopback addresses. */
  readonly onLoopback: boolean;
  readonly tls?: { readonly key: string; readonly cert: string };
  readonly store?: StoreSettings;
  /** The ID that the store must have. Unlike the rest of `store`, it can change at a reload. */
  readonly storeId?: string;
  readonly proxies: Proxies;
  readonly admin?: {
    readonly host: string;
    readonly port: number;
    readonly token?: string;
    readonly hostNames: readonly string[];
  };
  readonly metadataCacheDirectory: string;
  readonly branding: Branding;
  /** The page texts, by language tag. The first language is the default. */
  readonly texts: ReadonlyMap<string, Texts>;
}

export interface Branding {
  readonly name?: string;
  /** A data URL. */
  readonly logo?: string;
  readonly color?: string;
  readonly supportUrl?: string;
  readonly stylesheet?: string;
}

export interface SecondFactor {
  readonly required: 'always' | 'whenEnrolled' | 'whenAsked';
  readonly enrolment: 'selfService' | 'link';
  /** The keys for factor records. The first encrypts, and all of them decrypt. */
  readonly keys: readonly [Buffer, ...Buffer[]];
  /** The name under which an authenticator app or a passkey manager shows this IdP. */
  readonly label: string;
  /** False unless publicUrl has a host name and is https or localhost, which browsers require for passkeys. */
  readonly allowsPasskeys: boolean;
}

export interface AuthorizationRule {
  readonly resourcePrefix: string;
  readonly actions?: readonly string[];
  readonly requireAttributes: Attributes;
}

export interface IdpEndpoint extends Endpoint {
  readonly role: 'idp';
  readonly users: UserDirectory;
  readonly secondFactor?: SecondFactor;
  /** The AuthnContext class of a password login at this IdP. */
  readonly passwordContext: string;
  readonly allowsDemoUser: boolean;
  readonly throttle: ServerSettings['throttle'];
  readonly persistentIdSecret?: string;
  readonly authorizationRules: readonly AuthorizationRule[];
}

export interface SpEndpoint extends Endpoint {
  readonly role: 'sp';
  readonly requireAuthnStatement: boolean;
  readonly userIdAttribute?: string;
  readonly scopedAttributes: readonly string[];
  readonly qualifyUserIds: boolean;
  /** True if the SP has several IdPs, or an aggregate that may come to contain several. */
  readonly isFederated: boolean;
  readonly standardNames: boolean;
  /** Returns the SPs in this endpoint's sources that may use it as their discovery service. */
  readonly discoveryClients: () => PeerDirectory;
  readonly requestedContext?: RequestedContext;
  readonly defaultReturnTo: string;
  /** The origins that returnTo may lead to, with the server's own first. */
  readonly returnToOrigins: readonly string[];
  readonly attributeHeaders: Readonly<Record<string, string>>;
}

export type AnyEndpoint = IdpEndpoint | SpEndpoint;

/** A metadata source that is fetched from a URL. */
export interface RemoteSource {
  /** A digest of everything that decides whether a fetched copy is acceptable. */
  readonly id: string;
  readonly key: string;
  readonly url: string;
  readonly options: ReadOptions;
  readonly refreshSeconds: number;
  readonly proxies: Proxies;
}

interface SourceSummary {
  readonly key: string;
  readonly origin: string;
  /** True if the source is an endpoint of this server. */
  readonly isLocal: boolean;
  readonly remote?: RemoteSource;
  readonly query?: RemoteSource;
  readonly document?: MetadataDocument;
}

/** One complete, immutable configuration. A request uses the deployment that was current when it arrived. */
export interface Deployment {
  readonly server: ServerSettings;
  /** The endpoints, by ID. */
  readonly endpoints: ReadonlyMap<string, AnyEndpoint>;
  readonly sources: readonly SourceSummary[];
}
