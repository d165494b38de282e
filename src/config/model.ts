import type { RemoteSource } from '../federation/feeds/remote-source.js';
import type { MetadataDocument } from '../federation/metadata/model.js';
import type { IdpEndpoint } from '../idp/endpoint.js';
import type { SpEndpoint } from '../sp/endpoint.js';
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
  /**
   * The ID that the store must contain, so that an emptied or replaced store is detected. It is separate from `store`,
   * because a reload can change it, while a change to `store` needs a restart.
   */
  readonly storeId?: string;
  /** The proxies for Signet's outgoing HTTP requests, from the environment. They are unrelated to `trustProxy`. */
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

export type AnyEndpoint = IdpEndpoint | SpEndpoint;

/** One source of peer metadata, which is a SamlMetadata object in the configuration. */
interface SourceSummary {
  /** The name of the SamlMetadata object. */
  readonly key: string;
  /**
   * Where the metadata comes from, as text for the admin: a file name, a URL, or "this server". It is not a web origin.
   */
  readonly origin: string;
  /** True if the source is an endpoint of this server. */
  readonly isLocal: boolean;
  /** Set for a `url`, which is fetched again at intervals. */
  readonly remote?: RemoteSource;
  /** Set for an `mdqUrl`, which is asked for one entity at a time. */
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
