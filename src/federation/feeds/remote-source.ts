import type { Proxies } from '../../util/http-client/proxies.js';
import type { ReadOptions } from '../metadata/reader.js';

/** A metadata source that is fetched from a URL. */
export interface RemoteSource {
  /** A digest of the settings that decide whether a document fetched from `url` is acceptable. */
  readonly id: string;
  /** The name (`key`) of the SamlMetadata configuration object that declares this source. */
  readonly key: string;
  readonly url: string;
  readonly options: ReadOptions;
  readonly refreshSeconds: number;
  readonly proxies: Proxies;
}
