import type { Proxies } from '../../util/http-client/proxies.js';
import type { ReadOptions } from '../metadata/reader.js';

/** A metadata source that is fetched from a URL. */
export interface RemoteSource {
  /** A digest of everything that decides whether a fetched copy is acceptable. */
  readonly id: string;
  /** The key of the SamlMetadata object. */
  readonly key: string;
  readonly url: string;
  readonly options: ReadOptions;
  readonly refreshSeconds: number;
  readonly proxies: Proxies;
}
